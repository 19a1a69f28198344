/* libFuzzer target for every receive path. An input is a script of (action, size, bytes) steps.
 * Some actions add the right checksums and addresses, to reach the code behind them. */
#include "harness.h"

enum { PDU, RTU_NOISE, RTU, FRAMED_NOISE, FRAMED, WRITE, ARM, TICK, SEALED, STAGE, RELEASE, FRAME };
enum { ACTIONS = FRAME + 1 };

static void check_bank(const wadc_bank *bank) {
    assert(bank->sites <= WADC_MAX_SITES);
    for (size_t site = 0; site < WADC_MAX_SITES; site++) {
        assert(fabsf(bank->gain[site][0]) <= LIMITS.speed_gain);
        assert(fabsf(bank->gain[site][1]) <= LIMITS.angle_gain);
        assert(fabsf(bank->gain[site][2]) <= LIMITS.speed_gain);
    }
}

static void step(wadc_module *module, wadc_port *rtu, wadc_port *framed, unsigned choice,
                 const uint8_t *data, size_t size) {
    static const unsigned blocks[] = {WADC_REG_FRAME_TIME, WADC_REG_STAGING,
                                      WADC_REG_POWER_SETPOINT, WADC_REG_TIMEOUT,
                                      WADC_REG_LEASE_OWNER, WADC_REG_RELEASE};
    static const unsigned seals[] = {WADC_REG_FRAME_SEAL, WADC_REG_SETPOINT_SEAL,
                                     WADC_REG_ARM_SEAL};
    uint8_t message[1 + 255 + 2] = {1};
    uint8_t *const padded = memcpy(message + 1, data, size);
    size_t reply_size = 0;
    switch (choice % ACTIONS) {
    case PDU:
        handle(module, data, size);
        break;
    case RTU_NOISE:
        for (size_t i = 0; i < size; i++) reply_size = wadc_rtu_receive(rtu, module, 1, data[i]);
        break;
    case RTU:
        reply_size = send_rtu(rtu, module, message, append_crc16(message, 1 + size, 0));
        assert(reply_size == 0 || crc(rtu->reply, reply_size, 0xFFFF, 0xA001) == 0);
        break;
    case FRAMED_NOISE:
        for (size_t i = 0; i < size; i++) reply_size = wadc_framed_receive(framed, module, data[i]);
        break;
    case FRAMED:
        reply_size = send_framed(framed, module, message, append_crc16(message, 1 + size, 1));
        assert(reply_size == 0 || strlen((char *)framed->reply) == reply_size - 1);
        break;
    case WRITE:
        write_at(module, blocks[choice / ACTIONS % 6], data, size);
        break;
    case ARM:
        arm(module, padded, choice / ACTIONS % (WADC_MAX_SITES + 1));
        break;
    case TICK:
        tick(module, get_f32(padded));
        break;
    case SEALED:
        put_u16(padded, module->owner);
        put_u16(padded + 2, get_u16(padded + 2) + (uint32_t)module->clock_ms);
        write_at(module, seals[choice / ACTIONS % 3], padded, size);
        break;
    case STAGE:
        wadc_stage(module, get_f32(padded), get_f32(padded + 4));
        break;
    case RELEASE:
        put_u32(padded, module->owner);
        write_at(module, WADC_REG_RELEASE, padded, 4);
        break;
    case FRAME: {
        const wadc_bank *bank = choice / ACTIONS % 2 ? &module->armed : &module->active;
        put_u16(padded + 2 * (WADC_REG_FRAME_SEQUENCE - WADC_REG_FRAME_TIME), bank->sequence);
        write_at(module, WADC_REG_FRAME_TIME, padded, 22 + 8u * bank->sites);
        break;
    }
    }
    assert(reply_size <= WADC_SERIAL_BUFFER);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    wadc_module module;
    wadc_port rtu = {0}, framed = {0};
    wadc_init(&module, &LIMITS);
    wadc_identify(&module, 1, 100.0f);
    for (size_t at = 0; at + 2 <= size && at + 2 + data[at + 1] <= size; at += 2u + data[at + 1]) {
        step(&module, &rtu, &framed, data[at], data + at + 2, data[at + 1]);
        tick(&module, 0.01f);
    }
    check_bank(&module.active);
    check_bank(&module.armed);
    assert(memcmp(&module.limits, &LIMITS, sizeof LIMITS) == 0);

    /* Whatever it has been told, a module left alone goes silent. */
    for (int second = 0; second < 4 + WADC_LONGEST_WITHDRAWAL_S; second++) tick(&module, 1.0f);
    assert(module.power_pu == 0.0f && module.reactive_pu == 0.0f);
    return 0;
}
