/* The module where int and size_t have 16 bits: an ATmega1284P under simavr. */
#include <avr/io.h>
#include <avr/sleep.h>

#include "wadc_bytes.h"
#include "wadc_serial.h"

static const wadc_limits LIMITS = {1.0f, 0.5f, 1e6f, 5000.0f, 100.0f, 0.0f};
static wadc_module module;
static wadc_port port;
static uint8_t reply[WADC_MAX_PDU];

static void print(const char *text) {
    for (; *text; text++) {
        while (!(UCSR0A & 1 << UDRE0)) {}
        UDR0 = (uint8_t)*text;
    }
}

static int exception(const uint8_t *pdu, size_t size) {
    wadc_handle(&module, pdu, size, reply);
    return reply[0] & 0x80 ? reply[1] : 0;
}

static int a_read_past_the_last_address_is_refused(void) {
    return exception((const uint8_t[]){3, 0xFF, 0xFF, 0, 2}, 5) == 2;
}

static int a_write_past_the_last_address_is_refused(void) {
    return exception((const uint8_t[]){16, 0xFF, 0xFF, 0, 2, 4, 1, 2, 3, 4}, 10) == 2;
}

static int a_count_that_wraps_when_doubled_is_refused(void) {
    return exception((const uint8_t[]){16, 0x82, 0, 0x80, 1, 2, 1, 2}, 8) == 3;
}

static uint32_t crc(const uint8_t *data, size_t size, uint32_t value, uint32_t polynomial) {
    for (size_t bit = 0; bit < 8 * size; bit++)
        value = value >> 1 ^ ((value ^ (uint32_t)data[bit / 8] >> bit % 8) & 1 ? polynomial : 0);
    return value;
}

static int a_negative_signal_in_a_short_frame_keeps_its_value(void) {
    uint8_t staging[6 + 12] = {16, 2, 0, 0, 6, 12};
    uint8_t arming[6 + 22] = {16, 0, 48, 0, 11, 22, 0, 1};
    uint8_t frame[2 + 22 + 2 + 4 + 2] = {1, WADC_SHORT_FRAME};
    put_f32(staging + 6, 1.0f);
    put_u32(arming + 10, ~crc(staging + 6, 12, 0xFFFFFFFF, 0xEDB88320));
    put_u16(arming + 26, 1);
    if (exception(staging, sizeof staging) || exception(arming, sizeof arming)) return 0;

    put_f32(frame + 10, 1.0f);
    put_u16(frame + 22, 1);
    frame[24] = (uint8_t)-8;
    put_u16(frame + 26, (uint16_t)-64);
    const uint32_t check = crc(frame, 30, 0xFFFF, 0xA001) ^ 0xFFFF;
    frame[30] = (uint8_t)check;
    frame[31] = (uint8_t)(check >> 8);
    for (size_t start = 0, end; start <= sizeof frame; start = end + 1) {
        for (end = start; end < sizeof frame && frame[end];) end++;
        wadc_framed_receive(&port, &module, (uint8_t)(end - start + 1));
        for (size_t i = start; i < end; i++) wadc_framed_receive(&port, &module, frame[i]);
    }
    wadc_framed_receive(&port, &module, 0);
    wadc_tick(&module, 0.01f);
    return module.power_pu == -0.25f;
}

#define RUN(test) \
    (wadc_init(&module, &LIMITS), print(test() ? "passed: " : "FAILED: "), print(#test "\n"))

int main(void) {
    UCSR0B = 1 << TXEN0;
    RUN(a_read_past_the_last_address_is_refused);
    RUN(a_write_past_the_last_address_is_refused);
    RUN(a_count_that_wraps_when_doubled_is_refused);
    RUN(a_negative_signal_in_a_short_frame_keeps_its_value);
    sleep_cpu(); /* with interrupts off, which ends the simulation */
    return 0;
}
