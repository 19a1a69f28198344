/* Counts the instructions of the module's longest calls. Run it with `make count`.
 *
 * A request's work falls on its last byte. Each frame is sealed, has every site, and comes on the
 * longest path: during a ramp, or at its end. SPDX-License-Identifier: Apache-2.0
 */
#include "board.h"
#include "wadc_bytes.h"
#include "wadc_serial.h"

enum { SITES = WADC_MAX_SITES, OWNER = 7, RAMP_US = 1000, SEAL = 4, HEADER = 22 };

static wadc_module module;
static wadc_port port;
static uint8_t message[WADC_SERIAL_BUFFER];
static uint8_t *const pdu = message + 1;

void receive_interrupt(void) {}

static void print(const char *text) {
    while (*text) RTU_UART->data = (uint8_t)*text++;
}

/* Under -icount shift=10 an instruction takes 1024 ns, which is 25.6 counts. */
static void report(const char *what, uint32_t counts) {
    char digits[12];
    char *first = digits + sizeof digits;
    *--first = 0;
    *--first = '\n';
    for (uint32_t rest = counts * 5 / 128; rest; rest /= 10) *--first = (char)('0' + rest % 10);
    print(what);
    print(first);
}

static uint32_t crc(const uint8_t *data, size_t size, uint32_t value, uint32_t polynomial) {
    for (size_t bit = 0; bit < 8 * size; bit++)
        value = value >> 1 ^ ((value ^ (uint32_t)data[bit / 8] >> bit % 8) & 1 ? polynomial : 0);
    return value;
}

/* Send the PDU, and time its last byte. */
static uint32_t send(size_t size, int framed) {
    const uint32_t check = crc(message, ++size, 0xFFFF, 0xA001) ^ (framed ? 0xFFFF : 0);
    message[size++] = (uint8_t)check;
    message[size++] = (uint8_t)(check >> 8);
    for (size_t start = 0, end; framed && start <= size; start = end + 1) {
        for (end = start; end < size && message[end];) end++;
        wadc_framed_receive(&port, &module, (uint8_t)(end - start + 1));
        for (size_t i = start; i < end; i++) wadc_framed_receive(&port, &module, message[i]);
    }
    for (size_t i = 0; !framed && i < size - 1; i++)
        wadc_rtu_receive(&port, &module, 1, message[i]);

    const uint32_t started = now_counts();
    const size_t answered = framed ? wadc_framed_receive(&port, &module, 0)
                                   : wadc_rtu_receive(&port, &module, 1, message[size - 1]);
    const uint32_t counts = now_counts() - started;
    if (answered < 8) print("refused: ");
    return counts;
}

static uint8_t *begin(void) {
    clear_bytes(message, sizeof message);
    message[0] = 1;
    return pdu + 6;
}

static uint32_t write(unsigned address, size_t size) {
    pdu[0] = 16;
    put_u16(pdu + 1, address);
    put_u16(pdu + 3, size / 2);
    pdu[5] = (uint8_t)size;
    return send(6 + size, 0);
}

static uint32_t arm(unsigned sequence, uint32_t instant_us) {
    uint8_t *block = begin();
    put_u16(block, OWNER);
    put_u16(block + SEAL, sequence);
    put_u16(block + SEAL + 2, sequence - 1);
    put_u32(block + SEAL + 4, ~crc(*module.staging, 12 * SITES, 0xFFFFFFFF, 0xEDB88320));
    put_u32(block + SEAL + 12, instant_us);
    put_u32(block + SEAL + 16, RAMP_US);
    put_u16(block + SEAL + 20, SITES);
    return write(WADC_REG_ARM_SEAL, SEAL + 2 * WADC_ARM_REGISTERS);
}

static uint32_t frame(unsigned sequence, uint32_t time_us, int framed) {
    uint8_t *body = framed ? begin() - 5 : begin() + 4;
    const size_t size = SEAL + HEADER + (framed ? 2 + 4 * SITES : 8 * SITES);
    put_u16(body, OWNER);
    put_u32(body + SEAL + 4, time_us);
    put_f32(body + SEAL + 8, 1.0f);
    put_u16(body + SEAL + 20, sequence);
    for (size_t i = SEAL + HEADER + 2; i < size; i++) body[i] = 0x21;
    pdu[0] = framed ? WADC_SEALED_FRAME : 23;
    if (framed) return send(1 + size, 1);
    put_u16(pdu + 1, WADC_REG_REPORT_FLAGS);
    put_u16(pdu + 3, WADC_REPORT_REGISTERS);
    put_u16(pdu + 5, WADC_REG_FRAME_SEAL);
    put_u16(pdu + 7, size / 2);
    pdu[9] = (uint8_t)size;
    return send(10 + size, 0);
}

static uint32_t most(uint32_t first, uint32_t second) { return first > second ? first : second; }

int main(void) {
    static const wadc_limits limits = {1.0f, 1.0f, 20.0f, 50000.0f, 1000.0f, 0.5f};
    RTU_UART->baud_divider = 16;
    RTU_UART->control = TX_ENABLE;
    start_timer();
    wadc_init(&module, &limits);
    wadc_stage(&module, 1.0f, 0.1f);

    uint8_t *lease = begin();
    put_u32(lease, OWNER);
    put_u16(lease + 4, WADC_MAX_TIMEOUT_MS);
    for (size_t i = 0; i < 3; i++) put_f32(lease + 6 + 4 * i, 0.5f);
    write(WADC_REG_LEASE_OWNER, 2 * WADC_LEASE_REGISTERS);
    for (unsigned i = 0; i < 3 * SITES; i++) {
        put_f32(begin(), 1.0f);
        write(WADC_REG_STAGING + 2 * i, 4);
    }
    arm(1, 0);
    report("arming ", arm(2, 10000));
    uint32_t counts = frame(2, 10000 + RAMP_US / 2, 0);
    report("RTU frame ", most(counts, frame(2, 10000 + RAMP_US, 0)));
    arm(3, 20000);
    counts = frame(3, 20000 + RAMP_US / 2, 1);
    report("framed frame ", most(counts, frame(3, 20000 + RAMP_US, 1)));
    const uint32_t started = now_counts();
    wadc_tick(&module, 0.001f);
    report("tick ", now_counts() - started);
    RESET_CONTROL = RESET;
    for (;;) {}
}
