/* Two serial protocols for the module in wadc.h. SPDX-License-Identifier: Apache-2.0
 *
 * Feed every received byte to one of the two receivers. When a call returns a size other than 0,
 * send that many bytes of `reply`. On a two-wire line, keep the receiver off while sending.
 *
 * Modbus RTU. A request ends when its stated length has arrived, so a reply can be ready before
 * the 3.5 characters of silence that a shared bus needs: hold it back that long there.
 *
 * Framed, for links too slow for RTU. One message is
 *
 *   COBS(tag, PDU, CRC-16/USB low byte first), 0x00
 *
 * The reply repeats the tag (0 to 127) with bit 7 set. A PDU is any Modbus request, or one of two
 * short forms of function 23, both answered with the status registers:
 *
 *   0x41  the frame's 11 header registers; two exponents e (i8), for speeds and for angles; then
 *         speed and angle of each site as i16, in units of 2^e
 *   0x42  the setpoint's 2 or 4 registers
 *
 * 0x43 and 0x44 are the same two behind a seal, and are answered with the report registers.
 */
#ifndef WADC_SERIAL_H
#define WADC_SERIAL_H

#include "wadc.h"

#ifdef __cplusplus
extern "C" {
#endif

enum wadc_serial_constant {
    WADC_SHORT_FRAME = 0x41,
    WADC_SHORT_SETPOINT = 0x42,
    WADC_SEALED_FRAME = 0x43,
    WADC_SEALED_SETPOINT = 0x44,
    WADC_REPLY_TAG = 0x80,
    WADC_MAX_EXPONENT = 100,
    WADC_SERIAL_BUFFER = 260
};

/* One for each UART. It starts out zeroed. */
typedef struct {
    uint8_t reply[WADC_SERIAL_BUFFER];
    uint8_t request[WADC_SERIAL_BUFFER]; /* private, like size */
    uint16_t size;
} wadc_port;

/* `unit` is this converter's address, 1 to 247. Broadcasts are ignored. */
size_t wadc_rtu_receive(wadc_port *port, wadc_module *module, uint8_t unit, uint8_t byte);

/* Call when the line has been idle for 3.5 characters, which ends any message. */
size_t wadc_rtu_silence(wadc_port *port, wadc_module *module, uint8_t unit);

size_t wadc_framed_receive(wadc_port *port, wadc_module *module, uint8_t byte);

#ifdef __cplusplus
}
#endif

#endif
