/* Requests for the C tests and the fuzzer, with CRCs and stuffing of their own. */
#include <assert.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "wadc_bytes.h"
#include "wadc_serial.h"

static const wadc_limits LIMITS = {1.0f, 0.5f, 20.0f, 5000.0f, 100.0f, 0.25f};

/* A reflected CRC that starts from all ones. */
static inline uint32_t crc(const uint8_t *data, size_t size, uint32_t ones, uint32_t polynomial) {
    uint32_t value = ones;
    for (size_t bit = 0; bit < 8 * size; bit++)
        value = value >> 1 ^ ((value ^ (uint32_t)data[bit / 8] >> bit % 8) & 1 ? polynomial : 0);
    return value;
}

static inline size_t append_crc16(uint8_t *message, size_t size, int framed) {
    const uint32_t value = crc(message, size, 0xFFFF, 0xA001) ^ (framed ? 0xFFFF : 0);
    message[size] = (uint8_t)value;
    message[size + 1] = (uint8_t)(value >> 8);
    return size + 2;
}

/* Both buffers are exactly as long as promised, so ASan sees a step outside either.
 * Returns the Modbus exception, or 0. */
static inline int handle(wadc_module *module, const uint8_t *pdu, size_t size) {
    uint8_t *request = malloc(size), *reply = calloc(WADC_MAX_PDU, 1);
    memcpy(request, pdu, size);
    const size_t reply_size = wadc_handle(module, request, size, reply);
    assert(reply_size <= WADC_MAX_PDU && (reply_size == 0) == (size == 0));
    const int exception = reply[0] & 0x80 ? reply[1] : 0;
    free(request);
    free(reply);
    return exception;
}

static inline int write_at(wadc_module *module, unsigned address, const uint8_t *data,
                           size_t size) {
    uint8_t pdu[6 + 255] = {16};
    put_u16(pdu + 1, address);
    put_u16(pdu + 3, (uint32_t)size / 2);
    pdu[5] = (uint8_t)size;
    memcpy(pdu + 6, data, size);
    return handle(module, pdu, 6 + size);
}

/* Arm what is staged: fills in the sites and the right checksum. */
static inline int arm(wadc_module *module, uint8_t *block, unsigned sites) {
    put_u32(block + 4, ~crc((const uint8_t *)module->staging, 12 * sites, 0xFFFFFFFF, 0xEDB88320));
    put_u16(block + 20, sites);
    return write_at(module, WADC_REG_ARM_SEQUENCE, block, 2 * WADC_ARM_REGISTERS);
}

static inline size_t send_rtu(wadc_port *port, wadc_module *module, const uint8_t *bytes,
                              size_t size) {
    size_t reply_size = 0;
    for (size_t i = 0; i < size; i++) reply_size = wadc_rtu_receive(port, module, 1, bytes[i]);
    return reply_size ? reply_size : wadc_rtu_silence(port, module, 1);
}

/* Stuffs the message with COBS as it goes. */
static inline size_t send_framed(wadc_port *port, wadc_module *module, const uint8_t *bytes,
                                 size_t size) {
    for (size_t start = 0; start <= size;) {
        size_t run = 0;
        while (run < 254 && start + run < size && bytes[start + run]) run++;
        wadc_framed_receive(port, module, (uint8_t)(run + 1));
        for (size_t i = 0; i < run; i++) wadc_framed_receive(port, module, bytes[start + i]);
        start += run + (run < 254);
    }
    return wadc_framed_receive(port, module, 0);
}

/* Tick, and hold the outputs to the limits. One that has been lowered takes hold at once. The slack
 * is one rounding of a value near 1. */
static inline void tick(wadc_module *module, float elapsed_s) {
    const float most_pu = fminf(module->allowed.power_pu, module->available_pu);
    const float before_pu = fmaxf(-most_pu, fminf(module->power_pu, most_pu));
    wadc_tick(module, elapsed_s);
    const wadc_limits *rule = module->flags & WADC_FLAG_LIVE ? &module->allowed : &LIMITS;
    const float reach_pu = rule->rate_pu_per_s * elapsed_s;
    assert(module->allowed.power_pu <= LIMITS.power_pu);
    assert(module->allowed.reactive_pu <= LIMITS.reactive_pu);
    assert(module->allowed.rate_pu_per_s <= LIMITS.rate_pu_per_s);
    if (!(elapsed_s > 0.0f && elapsed_s <= 1e30f)) return;
    assert(fabsf(module->power_pu) <= most_pu);
    assert(fabsf(module->reactive_pu) <= module->allowed.reactive_pu);
    assert(fabsf(module->power_pu - before_pu) <= reach_pu + 2e-7f);
}
