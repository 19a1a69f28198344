/* Bytes between an interrupt and the control loop. SPDX-License-Identifier: Apache-2.0
 *
 * Calls on one module must not interrupt each other. So the receive interrupt only puts its byte in
 * a queue, and the loop that ticks the module takes it out. Replies go the other way, so that no
 * one waits for a UART. One side puts and the other takes, on one core, with no lock: each writes
 * only its own index, which is a single byte.
 */
#ifndef WADC_QUEUE_H
#define WADC_QUEUE_H

#include <stddef.h>
#include <stdint.h>

/* It starts out zeroed, and holds 255 bytes. */
typedef struct {
    volatile uint8_t bytes[256];
    volatile uint8_t put, taken;
} wadc_queue;

static inline size_t wadc_queue_size(const wadc_queue *queue) {
    return (uint8_t)(queue->put - queue->taken);
}

/* All or nothing. Returns 0 if there is no room: the message then fails its CRC, or times out. */
static inline int wadc_queue_put(wadc_queue *queue, const uint8_t *data, size_t size) {
    if (size > 255 - wadc_queue_size(queue)) return 0;
    for (size_t i = 0; i < size; i++) queue->bytes[(uint8_t)(queue->put + i)] = data[i];
    queue->put = (uint8_t)(queue->put + size);
    return 1;
}

/* Only while its size is not 0. */
static inline uint8_t wadc_queue_take(wadc_queue *queue) {
    const uint8_t byte = queue->bytes[queue->taken];
    queue->taken = (uint8_t)(queue->taken + 1);
    return byte;
}

#endif
