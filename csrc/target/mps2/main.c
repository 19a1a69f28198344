/* The module on Arm's MPS2 board with a Cortex-M4 (AN386), as QEMU emulates it.
 *
 *   UART0  Modbus RTU, unit 1
 *   UART1  stands in for the power stage: "PPPPPPPP QQQQQQQQ\n", the outputs' float bits in hex
 *   UART2  the framed protocol
 *
 * The receive interrupt only queues bytes. One loop makes every call into the module and waits for
 * nothing, and only a finished tick feeds the watchdog. SPDX-License-Identifier: Apache-2.0
 */
#include "board.h"
#include "wadc_bytes.h"
#include "wadc_queue.h"
#include "wadc_serial.h"

#ifndef LIMITS
#define LIMITS 1.0f, 1.0f, 20.0f, 50000.0f, 1000.0f, 0.5f
#endif
#ifndef NAMEPLATE
#define NAMEPLATE 0, 0.0f /* a real port reads its serial number from the part */
#endif

enum {
    UNIT = 1,
    BAUD = 921600,
    TICK_COUNTS = CLOCK_HZ / 1000,
    /* An emulated core runs when its host has time. On a board, take 1.75 ms and a few ticks. */
    SILENCE_COUNTS = CLOCK_HZ / 20,
    WATCHDOG_COUNTS = 2 * CLOCK_HZ
};

typedef struct {
    wadc_queue heard;
    wadc_port port;
    size_t sent, reply_size; /* of port.reply */
} line;

static wadc_module module;
static line rtu, framed;
static wadc_queue to_stage;

static void queue_bytes(uart *from, wadc_queue *queue) {
    from->interrupts = RX_INTERRUPT;
    while (from->state & RX_FULL && wadc_queue_size(queue) < 255) {
        const uint8_t byte = (uint8_t)from->data;
        wadc_queue_put(queue, &byte, 1);
    }
}

void receive_interrupt(void) {
    queue_bytes(RTU_UART, &rtu.heard);
    queue_bytes(FRAMED_UART, &framed.heard);
}

static void start_board(void) {
    uart *const uarts[] = {RTU_UART, OUTPUT_UART, FRAMED_UART};
    for (size_t i = 0; i < sizeof uarts / sizeof *uarts; i++) {
        uarts[i]->baud_divider = CLOCK_HZ / BAUD;
        uarts[i]->control = TX_ENABLE | RX_ENABLE | RX_INTERRUPT_ENABLE;
    }
    start_timer();
    SYSTICK_RELOAD = TICK_COUNTS;
    SYSTICK_CONTROL = SYSTICK_RUN;
    WATCHDOG_LOAD = WATCHDOG_COUNTS;
    WATCHDOG_CONTROL = WATCHDOG_RUN;
    NVIC_ENABLE = RECEIVE_IRQS;
    __asm__ volatile("cpsie i");
}

/* Give the UART the next byte of a reply, if it has room. True while the reply is not all out. */
static int is_replying(uart *to, line *it) {
    if (it->sent == it->reply_size) return 0;
    if (!(to->state & TX_FULL)) to->data = it->port.reply[it->sent++];
    return 1;
}

static void reply(line *it, size_t size) {
    it->sent = 0;
    it->reply_size = size;
}

/* One byte in or out on each pass, so that a tick never waits for more than one request. */
static void serve_rtu(void) {
    static uint32_t heard_counts;
    if (is_replying(RTU_UART, &rtu)) return;
    if (wadc_queue_size(&rtu.heard)) {
        reply(&rtu, wadc_rtu_receive(&rtu.port, &module, UNIT, wadc_queue_take(&rtu.heard)));
        heard_counts = now_counts();
    } else if (now_counts() - heard_counts > SILENCE_COUNTS) {
        reply(&rtu, wadc_rtu_silence(&rtu.port, &module, UNIT));
    }
}

static void serve_framed(void) {
    if (is_replying(FRAMED_UART, &framed) || !wadc_queue_size(&framed.heard)) return;
    reply(&framed, wadc_framed_receive(&framed.port, &module, wadc_queue_take(&framed.heard)));
}

static void put_hex(uint8_t *to, float value) {
    const wadc_word word = {.value = value};
    for (int i = 0; i < 8; i++) to[i] = (uint8_t)"0123456789abcdef"[word.bits >> (28 - 4 * i) & 15];
}

/* A real port sets its current references here, and calls wadc_stage(). */
static void drive_power_stage(void) {
    static float told_pu[2];
    static int has_told;
    if (has_told && module.power_pu == told_pu[0] && module.reactive_pu == told_pu[1]) return;
    uint8_t text[18];
    put_hex(text, told_pu[0] = module.power_pu);
    text[8] = ' ';
    put_hex(text + 9, told_pu[1] = module.reactive_pu);
    text[17] = '\n';
    has_told = wadc_queue_put(&to_stage, text, sizeof text);
}

static int has_work(const uart *to, const line *it) {
    return it->sent != it->reply_size ? !(to->state & TX_FULL) : wadc_queue_size(&it->heard) != 0;
}

/* With interrupts masked, one that comes after the look still ends the sleep. */
static void sleep_if_idle(void) {
    __asm__ volatile("cpsid i");
    receive_interrupt(); /* for a byte that found its queue full */
    const int telling = wadc_queue_size(&to_stage) && !(OUTPUT_UART->state & TX_FULL);
    if (!telling && !has_work(RTU_UART, &rtu) && !has_work(FRAMED_UART, &framed))
        __asm__ volatile("wfi");
    __asm__ volatile("cpsie i");
}

int main(void) {
    static const wadc_limits limits = {LIMITS};
    wadc_init(&module, &limits);
    wadc_identify(&module, NAMEPLATE);
    start_board();

    for (uint32_t ticked_counts = now_counts();;) {
        serve_rtu();
        serve_framed();
        const uint32_t elapsed_counts = now_counts() - ticked_counts;
        if (elapsed_counts >= TICK_COUNTS) {
            ticked_counts += elapsed_counts;
            wadc_tick(&module, (float)elapsed_counts / (float)CLOCK_HZ);
            drive_power_stage();
            WATCHDOG_LOAD = WATCHDOG_COUNTS;
        }
        if (wadc_queue_size(&to_stage) && !(OUTPUT_UART->state & TX_FULL))
            OUTPUT_UART->data = wadc_queue_take(&to_stage);
        sleep_if_idle();
    }
}
