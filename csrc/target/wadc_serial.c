/* Modbus RTU and the framed protocol. See wadc_serial.h. SPDX-License-Identifier: Apache-2.0 */
#include "wadc_serial.h"

#include "wadc_bytes.h"

enum { WRITE_MANY = 16, WRITE_READ = 23 };
enum {
    ENVELOPE = 3, /* a unit or tag before the PDU, and the CRC after it */
    WRITE_READ_HEADER = 10,
    FRAME_HEADER_BYTES = 2 * (WADC_REG_FRAME_SIGNALS - WADC_REG_FRAME_TIME),
    COBS_LONGEST = 255
};

/* What each protocol XORs into its CRC. Modbus's own still holds when zeros are added to a message,
 * which one flipped bit in a COBS delimiter does. */
#define RTU_CRC 0x0000u
#define FRAMED_CRC 0xFFFFu

static unsigned crc16(const uint8_t *data, size_t size, unsigned inversion) {
    unsigned crc = 0xFFFFu;
    for (size_t i = 0; i < size; i++) {
        crc ^= data[i];
        for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1u ? 0xA001u : 0u);
    }
    return crc ^ inversion;
}

static int is_intact(const uint8_t *message, size_t size, unsigned inversion) {
    if (size <= ENVELOPE || size > WADC_MAX_PDU + ENVELOPE) return 0;
    const unsigned stated = (unsigned)message[size - 1] << 8 | message[size - 2];
    return crc16(message, size - 2, inversion) == stated;
}

/* Put the envelope around the PDU at message + 1. */
static size_t seal(uint8_t *message, uint8_t first, size_t pdu_size, unsigned inversion) {
    message[0] = first;
    const unsigned crc = crc16(message, 1 + pdu_size, inversion);
    message[1 + pdu_size] = (uint8_t)crc;
    message[2 + pdu_size] = (uint8_t)(crc >> 8);
    return pdu_size + ENVELOPE;
}

/* A full buffer holds more than any message, so what overflowed is never taken for one. */
static void append(wadc_port *port, uint8_t byte) {
    if (port->size < WADC_SERIAL_BUFFER) port->request[port->size++] = byte;
}

/* ---- Modbus RTU ---- */

/* The size that the request's own fields state; 0 if they do not, or not yet. */
static size_t stated_size(const uint8_t *request, size_t size) {
    if (size < 2) return 0;
    if (request[1] >= 1 && request[1] <= 6) return 8;
    if (request[1] == WRITE_MANY && size > 6) return 9u + request[6];
    if (request[1] == WRITE_READ && size > 10) return 13u + request[10];
    return 0;
}

size_t wadc_rtu_silence(wadc_port *port, wadc_module *module, uint8_t unit) {
    const size_t size = port->size;
    port->size = 0;
    if (!is_intact(port->request, size, RTU_CRC) || port->request[0] != unit) return 0;
    if (port->request[1] & 0x80u) return 0; /* an exception reply: answering it could loop */
    const size_t answer = wadc_handle(module, port->request + 1, size - ENVELOPE, port->reply + 1);
    return seal(port->reply, unit, answer, RTU_CRC);
}

size_t wadc_rtu_receive(wadc_port *port, wadc_module *module, uint8_t unit, uint8_t byte) {
    append(port, byte);
    if (port->size != stated_size(port->request, port->size)) return 0;
    /* After noise, only silence says where the next request starts. */
    if (!is_intact(port->request, port->size, RTU_CRC)) return 0;
    return wadc_rtu_silence(port, module, unit);
}

/* ---- Framed ---- */

/* In place. Returns 0 if the bytes are not COBS. */
static size_t cobs_decode(uint8_t *data, size_t size) {
    size_t from = 0, to = 0;
    while (from < size) {
        const size_t code = data[from++];
        if (from + code - 1 > size) return 0;
        for (size_t i = 1; i < code; i++) data[to++] = data[from++];
        if (code != COBS_LONGEST && from < size) data[to++] = 0;
    }
    return to;
}

/* Ends the message with its 0x00. */
static size_t cobs_encode(uint8_t *to, const uint8_t *from, size_t size) {
    size_t code_at = 0, end = 1;
    for (size_t i = 0; i < size; i++) {
        if (from[i] != 0) to[end++] = from[i];
        if (from[i] == 0 || end - code_at == COBS_LONGEST) {
            to[code_at] = (uint8_t)(end - code_at);
            code_at = end++;
        }
    }
    to[code_at] = (uint8_t)(end - code_at);
    to[end] = 0;
    return end + 1;
}

static int32_t signed_field(uint32_t bits, uint32_t sign_bit) {
    return (int32_t)(bits & (sign_bit - 1)) - (int32_t)(bits & sign_bit);
}

/* Complete a function 23 request around the `size` bytes of data already in it, of which the first
 * `seal` are a seal. */
static size_t command_with_status(uint8_t *pdu, unsigned address, size_t size, size_t seal) {
    pdu[0] = WRITE_READ;
    put_u16(pdu + 1, seal ? WADC_REG_REPORT_FLAGS : WADC_REG_FLAGS);
    put_u16(pdu + 3, seal ? WADC_REPORT_REGISTERS : WADC_STATUS_REGISTERS);
    put_u16(pdu + 5, (uint32_t)(address - seal / 2));
    put_u16(pdu + 7, (uint32_t)size / 2);
    pdu[9] = (uint8_t)size;
    return WRITE_READ_HEADER + size;
}

static size_t expand_frame(uint8_t *pdu, const uint8_t *body, size_t size, size_t seal) {
    const size_t header = seal + FRAME_HEADER_BYTES;
    if (size < header + 2) return 0;
    const size_t signal_bytes = size - header - 2;
    if (signal_bytes % 4 != 0 || signal_bytes > 4 * WADC_MAX_SITES) return 0;

    wadc_word unit[2];
    for (size_t kind = 0; kind < 2; kind++) {
        const int32_t exponent = signed_field(body[header + kind], 0x80u);
        if (exponent < -WADC_MAX_EXPONENT || exponent > WADC_MAX_EXPONENT) return 0;
        unit[kind].bits = (uint32_t)(127 + exponent) << 23;
    }
    uint8_t *frame = pdu + WRITE_READ_HEADER;
    copy_bytes(frame, body, header);
    for (size_t i = 0; i < signal_bytes / 2; i++) {
        const int32_t steps = signed_field(get_u16(body + header + 2 + 2 * i), 0x8000u);
        put_f32(frame + header + 4 * i, (float)steps * unit[i % 2].value);
    }
    return command_with_status(pdu, WADC_REG_FRAME_TIME, header + 2 * signal_bytes, seal);
}

/* Write the request as plain Modbus. A malformed short form stays, and draws an exception. */
static size_t expand(uint8_t *pdu, const uint8_t *request, size_t size) {
    const int frame = request[0] == WADC_SHORT_FRAME || request[0] == WADC_SEALED_FRAME;
    const int setpoint = request[0] == WADC_SHORT_SETPOINT || request[0] == WADC_SEALED_SETPOINT;
    const size_t seal = request[0] >= WADC_SEALED_FRAME ? 2 * WADC_SEAL_REGISTERS : 0;
    if (frame) {
        const size_t expanded = expand_frame(pdu, request + 1, size - 1, seal);
        if (expanded != 0) return expanded;
    }
    if (setpoint && (size == seal + 5 || size == seal + 9)) {
        copy_bytes(pdu + WRITE_READ_HEADER, request + 1, size - 1);
        return command_with_status(pdu, WADC_REG_POWER_SETPOINT, size - 1, seal);
    }
    copy_bytes(pdu, request, size);
    return size;
}

size_t wadc_framed_receive(wadc_port *port, wadc_module *module, uint8_t byte) {
    if (byte != 0) {
        append(port, byte);
        return 0;
    }
    const int overflowed = port->size == WADC_SERIAL_BUFFER;
    const size_t size = overflowed ? 0 : cobs_decode(port->request, port->size);
    const uint8_t tag = port->request[0];
    port->size = 0;
    if (!is_intact(port->request, size, FRAMED_CRC) || (tag & WADC_REPLY_TAG)) return 0;

    /* The two buffers take turns, so that no third is needed. */
    const size_t request_size = expand(port->reply, port->request + 1, size - ENVELOPE);
    const size_t reply_size = wadc_handle(module, port->reply, request_size, port->request + 1);
    return cobs_encode(port->reply, port->request,
                       seal(port->request, tag | WADC_REPLY_TAG, reply_size, FRAMED_CRC));
}
