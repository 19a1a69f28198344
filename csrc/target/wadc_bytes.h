/* Big-endian fields and byte copies without libc. Private. SPDX-License-Identifier: Apache-2.0 */
#ifndef WADC_BYTES_H
#define WADC_BYTES_H

#include <stddef.h>
#include <stdint.h>

typedef union {
    uint32_t bits;
    float value;
} wadc_word;

static inline uint16_t get_u16(const uint8_t *from) {
    return (uint16_t)((unsigned)from[0] << 8 | from[1]);
}

static inline uint32_t get_u32(const uint8_t *from) {
    return (uint32_t)get_u16(from) << 16 | get_u16(from + 2);
}

static inline uint64_t get_u64(const uint8_t *from) {
    return (uint64_t)get_u32(from) << 32 | get_u32(from + 4);
}

static inline float get_f32(const uint8_t *from) {
    wadc_word word;
    word.bits = get_u32(from);
    return word.value;
}

static inline void put_u16(uint8_t *to, uint32_t value) {
    to[0] = (uint8_t)(value >> 8);
    to[1] = (uint8_t)value;
}

static inline void put_u32(uint8_t *to, uint32_t value) {
    put_u16(to, value >> 16);
    put_u16(to + 2, value);
}

static inline void put_f32(uint8_t *to, float value) {
    wadc_word word;
    word.value = value;
    put_u32(to, word.bits);
}

/* The stores are volatile so that no compiler turns these loops into calls to libc. */
static inline void copy_bytes(void *to, const void *from, size_t size) {
    for (size_t i = 0; i < size; i++) ((volatile uint8_t *)to)[i] = ((const uint8_t *)from)[i];
}

static inline void clear_bytes(void *to, size_t size) {
    for (size_t i = 0; i < size; i++) ((volatile uint8_t *)to)[i] = 0;
}

#endif
