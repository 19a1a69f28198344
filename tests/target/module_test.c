/* The module at the edges of its buffers, for the sanitizers. test_module.py has the rest. */
#include <stdio.h>

#include "harness.h"
#include "wadc_queue.h"

enum { HEADER = 2 * (WADC_REG_FRAME_SIGNALS - WADC_REG_FRAME_TIME) };

static wadc_module module;
static wadc_port port;

static void start(void) {
    assert(wadc_init(&module, &LIMITS) == 0);
    memset(&port, 0, sizeof port);
}

static int set_power(float power_pu) {
    uint8_t data[4];
    put_f32(data, power_pu);
    return write_at(&module, WADC_REG_POWER_SETPOINT, data, sizeof data);
}

static void install_unit_gains(void) {
    uint8_t site_gains[12], block[2 * WADC_ARM_REGISTERS] = {0, 1};
    for (int k = 0; k < 3; k++) put_f32(site_gains + 4 * k, 1.0f);
    for (unsigned site = 0; site < WADC_MAX_SITES; site++)
        assert(write_at(&module, WADC_REG_STAGING + 6 * site, site_gains, 12) == 0);
    assert(arm(&module, block, WADC_MAX_SITES) == 0);
}

static void put_header(uint8_t *frame) {
    put_f32(frame + 2 * (WADC_REG_FRAME_LEVEL - WADC_REG_FRAME_TIME), 1.0f);
    put_u16(frame + 2 * (WADC_REG_FRAME_SEQUENCE - WADC_REG_FRAME_TIME), 1);
}

static void the_law_spans_every_site(void) {
    uint8_t frame[HEADER + 8 * WADC_MAX_SITES] = {0};
    install_unit_gains();
    put_header(frame);
    for (int i = 0; i < 2 * WADC_MAX_SITES; i++) put_f32(frame + HEADER + 4 * i, 0x1p-8f);
    assert(write_at(&module, WADC_REG_FRAME_TIME, frame, sizeof frame) == 0);
    tick(&module, LIMITS.fade_s);
    assert(module.power_pu == WADC_MAX_SITES * 0x1p-7f);
    assert(module.reactive_pu == WADC_MAX_SITES * 0x1p-8f);
}

static void a_short_frame_spans_every_site(void) {
    uint8_t message[2 + HEADER + 2 + 4 * WADC_MAX_SITES + 2] = {5, WADC_SHORT_FRAME};
    uint8_t *exponents = message + 2 + HEADER;
    install_unit_gains();
    put_header(message + 2);
    exponents[0] = exponents[1] = (uint8_t)-8;
    for (int i = 0; i < 2 * WADC_MAX_SITES; i++) put_u16(exponents + 2 + 2 * i, (uint16_t)-1);
    assert(send_framed(&port, &module, message, append_crc16(message, sizeof message - 2, 1)) > 0);
    tick(&module, LIMITS.fade_s);
    assert(module.power_pu == -WADC_MAX_SITES * 0x1p-7f);
}

static void only_mapped_registers_can_be_read(void) {
    for (unsigned address = 0; address < 1024; address++)
        for (unsigned count = 1; count <= 125; count++) {
            uint8_t pdu[5] = {3};
            put_u16(pdu + 1, address);
            put_u16(pdu + 3, count);
            const unsigned end = address + count;
            const int mapped = end <= 96 || (address >= 512 && end <= 512 + 6 * WADC_MAX_SITES);
            assert(handle(&module, pdu, sizeof pdu) == (mapped ? 0 : 2));
        }
}

static void no_write_changes_the_limits(void) {
    uint8_t data[246];
    memset(data, 0x3F, sizeof data);
    for (unsigned address = 0; address < 1024; address++)
        for (size_t size = 2; size <= sizeof data; size += 2) {
            write_at(&module, address, data, size);
            tick(&module, 0.001f);
        }
    assert(memcmp(&module.limits, &LIMITS, sizeof LIMITS) == 0);
}

static void the_last_addresses_do_not_wrap_round(void) {
    for (unsigned address = 0xFF80; address <= 0xFFFF; address++) {
        uint8_t pdu[5] = {3, 0, 0, 0, 125};
        put_u16(pdu + 1, address);
        assert(handle(&module, pdu, sizeof pdu) == 2);
        assert(write_at(&module, address, pdu, 4) == 2);
    }
}

static void a_sealed_frame_spans_every_site(void) {
    uint8_t lease[2 * WADC_LEASE_REGISTERS] = {0, 0, 0, 9, 0, 100};
    uint8_t pdu[10 + 4 + HEADER + 8 * WADC_MAX_SITES] = {23, 0, WADC_REG_REPORT_FLAGS, 0, 6};
    for (int i = 0; i < 3; i++) put_f32(lease + 6 + 4 * i, 0.25f);
    assert(write_at(&module, WADC_REG_LEASE_OWNER, lease, sizeof lease) == 0);
    put_u16(pdu + 5, WADC_REG_FRAME_SEAL);
    put_u16(pdu + 7, (sizeof pdu - 10) / 2);
    pdu[9] = sizeof pdu - 10;
    assert(sizeof pdu <= WADC_MAX_PDU && handle(&module, pdu, sizeof pdu) == 3);
    pdu[11] = 9;
    assert(handle(&module, pdu, sizeof pdu) == 0);
}

static void a_queue_takes_all_or_nothing_and_keeps_order(void) {
    static wadc_queue queue;
    uint8_t data[100];
    for (unsigned round = 0; round < 10; round++) {
        for (unsigned i = 0; i < sizeof data; i++) data[i] = (uint8_t)(round + i);
        assert(wadc_queue_put(&queue, data, 100) && wadc_queue_put(&queue, data, 100));
        assert(!wadc_queue_put(&queue, data, 56) && wadc_queue_put(&queue, data, 55));
        for (unsigned i = 0; i < 255; i++) assert(wadc_queue_take(&queue) == data[i % 100]);
        assert(wadc_queue_size(&queue) == 0);
    }
}

static void a_cut_off_request_is_refused(void) {
    const uint8_t pdu[] = {23, 0, 16, 0, 8, 0, WADC_REG_POWER_SETPOINT, 0, 2, 4, 0x3F, 0, 0, 0};
    for (size_t size = 1; size < sizeof pdu; size++) assert(handle(&module, pdu, size) == 3);
    assert(handle(&module, pdu, sizeof pdu) == 0);
}

static void both_receivers_outlive_an_endless_message(void) {
    uint8_t message[8] = {1, 3, 0, 0, 0, 4};
    append_crc16(message, 6, 0);
    for (int i = 0; i < 100000; i++) assert(wadc_rtu_receive(&port, &module, 1, 0xFF) == 0);
    assert(wadc_rtu_silence(&port, &module, 1) == 0);
    assert(send_rtu(&port, &module, message, sizeof message) == 13);
    assert(memcmp(port.reply + 3, "WADC", 4) == 0);

    for (int i = 0; i < 100000; i++) assert(wadc_framed_receive(&port, &module, 0xFF) == 0);
    assert(wadc_framed_receive(&port, &module, 0) == 0);
    assert(send_framed(&port, &module, message, append_crc16(message, 6, 1)) == 15);
}

static void unusable_limits_leave_it_silent(void) {
    const float rates[] = {0.0f, -1.0f, NAN, INFINITY};
    for (size_t i = 0; i < sizeof rates / sizeof *rates; i++) {
        wadc_limits limits = LIMITS;
        limits.rate_pu_per_s = rates[i];
        assert(wadc_init(&module, &limits) == -1);
        set_power(0.5f);
        tick(&module, 0.1f);
        assert(module.power_pu == 0.0f);
    }
}

static void a_broken_clock_moves_nothing(void) {
    assert(set_power(0.5f) == 0);
    tick(&module, NAN);
    tick(&module, -1.0f);
    tick(&module, INFINITY);
    assert(module.power_pu == 0.0f);
}

#define RUN(test) (start(), test(), puts("passed: " #test))

int main(void) {
    RUN(the_law_spans_every_site);
    RUN(a_short_frame_spans_every_site);
    RUN(only_mapped_registers_can_be_read);
    RUN(no_write_changes_the_limits);
    RUN(the_last_addresses_do_not_wrap_round);
    RUN(a_sealed_frame_spans_every_site);
    RUN(a_queue_takes_all_or_nothing_and_keeps_order);
    RUN(a_cut_off_request_is_refused);
    RUN(both_receivers_outlive_an_endless_message);
    RUN(unusable_limits_leave_it_silent);
    RUN(a_broken_clock_moves_nothing);
    return 0;
}
