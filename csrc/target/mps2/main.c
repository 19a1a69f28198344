/* The module on Arm's MPS2 board with a Cortex-M4 (AN386), as QEMU emulates it.
 *
 *   UART0  Modbus RTU, unit 1
 *   UART1  stands in for the power stage: "PPPPPPPP QQQQQQQQ\n", the outputs' float bits in hex
 *   UART2  the framed protocol
 *
 * Everything runs in one loop, so no call into the module interrupts another. Interrupts stay
 * masked: they only wake the core. SPDX-License-Identifier: Apache-2.0
 */
#include "wadc_bytes.h"
#include "wadc_serial.h"

#ifndef LIMITS
#define LIMITS 1.0f, 1.0f, 20.0f, 50000.0f, 1000.0f, 0.5f
#endif

enum {
    UNIT = 1,
    BAUD = 921600,
    CLOCK_HZ = 25000000,
    TICK_COUNTS = CLOCK_HZ / 1000,
    /* On a real line this is 1.75 ms. An emulated UART gets its bytes when the host has time. */
    SILENCE_COUNTS = CLOCK_HZ / 20
};

typedef struct {
    volatile uint32_t data, state, control, interrupts, baud_divider;
} uart;

typedef struct {
    volatile uint32_t control, value, reload;
} timer;

#define RTU_UART ((uart *)0x40004000u)
#define OUTPUT_UART ((uart *)0x40005000u)
#define FRAMED_UART ((uart *)0x40006000u)
#define TIMER0 ((timer *)0x40000000u)
#define SYSTICK_CONTROL (*(volatile uint32_t *)0xE000E010u)
#define SYSTICK_RELOAD (*(volatile uint32_t *)0xE000E014u)
#define NVIC_ENABLE (*(volatile uint32_t *)0xE000E100u)
#define NVIC_CLEAR_PENDING (*(volatile uint32_t *)0xE000E280u)
#define INTERRUPT_STATE (*(volatile uint32_t *)0xE000ED04u)

enum { TX_FULL = 1, RX_FULL = 2 };                               /* uart.state */
enum { TX_ENABLE = 1, RX_ENABLE = 2, RX_INTERRUPT_ENABLE = 8 };  /* uart.control */
enum { RX_INTERRUPT = 2 };                                       /* uart.interrupts */
enum { RECEIVE_IRQS = 1 << 0 | 1 << 4, CLEAR_SYSTICK = 1 << 25, SYSTICK_RUN = 7 };

static wadc_module module;
static wadc_port rtu_port, framed_port;

/* Time is read from a free-running timer: counting tick interrupts loses the ones that are late. */
static uint32_t now_counts(void) { return ~TIMER0->value; }

static void start_board(void) {
    uart *const uarts[] = {RTU_UART, OUTPUT_UART, FRAMED_UART};
    for (size_t i = 0; i < sizeof uarts / sizeof *uarts; i++) {
        uarts[i]->baud_divider = CLOCK_HZ / BAUD;
        uarts[i]->control = TX_ENABLE | RX_ENABLE | RX_INTERRUPT_ENABLE;
    }
    TIMER0->reload = TIMER0->value = UINT32_MAX;
    TIMER0->control = 1;
    SYSTICK_RELOAD = TICK_COUNTS;
    SYSTICK_CONTROL = SYSTICK_RUN;
    NVIC_ENABLE = RECEIVE_IRQS;
}

static void sleep_until_byte_or_tick(void) {
    RTU_UART->interrupts = FRAMED_UART->interrupts = RX_INTERRUPT;
    NVIC_CLEAR_PENDING = RECEIVE_IRQS;
    INTERRUPT_STATE = CLEAR_SYSTICK;
    if (!((RTU_UART->state | FRAMED_UART->state) & RX_FULL)) __asm__ volatile("wfi");
}

static void transmit(uart *port, const uint8_t *data, size_t size) {
    for (size_t i = 0; i < size; i++) {
        while (port->state & TX_FULL) {}
        port->data = data[i];
    }
}

static void serve_rtu(void) {
    static uint32_t heard_counts;
    size_t size = 0;
    if (RTU_UART->state & RX_FULL) {
        size = wadc_rtu_receive(&rtu_port, &module, UNIT, (uint8_t)RTU_UART->data);
        heard_counts = now_counts();
    } else if (now_counts() - heard_counts > SILENCE_COUNTS) {
        size = wadc_rtu_silence(&rtu_port, &module, UNIT);
    }
    transmit(RTU_UART, rtu_port.reply, size);
}

static void serve_framed(void) {
    if (!(FRAMED_UART->state & RX_FULL)) return;
    const size_t size = wadc_framed_receive(&framed_port, &module, (uint8_t)FRAMED_UART->data);
    transmit(FRAMED_UART, framed_port.reply, size);
}

static void put_hex(uint8_t *to, float value) {
    const wadc_word word = {.value = value};
    for (int i = 0; i < 8; i++) to[i] = (uint8_t)"0123456789abcdef"[word.bits >> (28 - 4 * i) & 15];
}

/* A real port sets its current references here. */
static void drive_power_stage(float power_pu, float reactive_pu) {
    uint8_t line[18];
    put_hex(line, power_pu);
    line[8] = ' ';
    put_hex(line + 9, reactive_pu);
    line[17] = '\n';
    transmit(OUTPUT_UART, line, sizeof line);
}

static void tick(float elapsed_s) {
    const float power_pu = module.power_pu, reactive_pu = module.reactive_pu;
    wadc_tick(&module, elapsed_s);
    if (module.power_pu != power_pu || module.reactive_pu != reactive_pu)
        drive_power_stage(module.power_pu, module.reactive_pu);
}

int main(void) {
    static const wadc_limits limits = {LIMITS};
    start_board();
    wadc_init(&module, &limits);
    drive_power_stage(module.power_pu, module.reactive_pu);

    for (uint32_t ticked_counts = now_counts();;) {
        serve_rtu();
        serve_framed();
        const uint32_t elapsed_counts = now_counts() - ticked_counts;
        if (elapsed_counts >= TICK_COUNTS) {
            ticked_counts += elapsed_counts;
            tick((float)elapsed_counts / (float)CLOCK_HZ);
        }
        sleep_until_byte_or_tick();
    }
}
