/* The law, its limits and the registers. See wadc.h. SPDX-License-Identifier: Apache-2.0 */
#include "wadc.h"

#include "wadc_bytes.h"

#if WADC_MAX_SITES < 1 || WADC_MAX_SITES > 27
#error "WADC_MAX_SITES must be from 1 to 27"
#endif

enum { P, Q };
enum { K1, KD, K2 };
enum { READ_HOLDING = 3, READ_INPUT = 4, WRITE_ONE = 6, WRITE_MANY = 16, WRITE_READ = 23 };
enum { ACCEPTED, ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE }; /* Modbus exception codes */
enum {
    MAX_READ = 125,
    LOW_REGISTERS = 64, /* readable as one range; those not assigned read 0 */
    FRAME_HEADER = WADC_REG_FRAME_SIGNALS - WADC_REG_FRAME_TIME,
    STAGING_END = WADC_REG_STAGING + 6 * WADC_MAX_SITES
};

#define MAGIC 0x57414443u
#define HUGE_VALUE 1e30f /* anything larger counts as not finite, so sums cannot overflow */
#define ARM_FIELD(block, name) ((block) + 2 * (WADC_REG_ARM_##name - WADC_REG_ARM_SEQUENCE))
#define FRAME_FIELD(block, name) ((block) + 2 * (WADC_REG_FRAME_##name - WADC_REG_FRAME_TIME))

/* False for NaN. */
static int within(float value, float limit) { return value >= -limit && value <= limit; }

static float clip(float value, float limit) {
    return value > limit ? limit : value < -limit ? -limit : value;
}

static void set_flag(wadc_module *module, unsigned flag, int on) {
    module->flags = (uint16_t)(on ? module->flags | flag : module->flags & ~flag);
}

static int refuse(wadc_module *module, enum wadc_refusal reason) {
    module->refusal = (uint16_t)reason;
    return ILLEGAL_VALUE;
}

/* ---- The output ---- */

int wadc_init(wadc_module *module, const wadc_limits *limits) {
    const float values[] = {limits->power_pu,   limits->reactive_pu, limits->rate_pu_per_s,
                            limits->speed_gain, limits->angle_gain,  limits->fade_s};
    clear_bytes(module, sizeof *module);
    module->flags = WADC_FLAG_REBOOTED;
    module->timeout_ms = WADC_DEFAULT_TIMEOUT_MS;
    for (size_t i = 0; i < sizeof values / sizeof *values; i++)
        if (!(values[i] >= 0.0f && values[i] <= HUGE_VALUE)) return -1;
    if (!(limits->rate_pu_per_s > 0.0f)) return -1; /* it could never return to zero */
    copy_bytes(&module->limits, limits, sizeof *limits);
    return 0;
}

/* Cross-fade from the present output to the demand, whatever that is by then. */
static void start_fade(wadc_module *module) {
    module->fade_from_pu[P] = module->power_pu;
    module->fade_from_pu[Q] = module->reactive_pu;
    module->fade_left_s = module->limits.fade_s;
}

static float target_pu(const wadc_module *module, int axis, float limit) {
    const float demand = module->demand_pu[axis];
    if (!(module->fade_left_s > 0.0f)) return demand;
    const float left = module->fade_left_s / module->limits.fade_s;
    return clip(demand + (module->fade_from_pu[axis] - demand) * left, limit);
}

static void go_stale(wadc_module *module) {
    set_flag(module, WADC_FLAG_LIVE | WADC_FLAG_SATURATED, 0);
    module->demand_pu[P] = module->demand_pu[Q] = 0.0f;
    module->framed = 0;
    start_fade(module);
}

void wadc_tick(wadc_module *module, float elapsed_s) {
    if (!(elapsed_s > 0.0f && elapsed_s <= HUGE_VALUE)) return;
    if (module->flags & WADC_FLAG_LIVE) {
        module->command_age_s += elapsed_s;
        if (module->command_age_s * 1e3f > (float)module->timeout_ms) go_stale(module);
    }
    if (module->fade_left_s > 0.0f) module->fade_left_s -= elapsed_s;

    const wadc_limits *limits = &module->limits;
    const float target = target_pu(module, P, limits->power_pu);
    const float gap = target - module->power_pu;
    const float reach = limits->rate_pu_per_s * elapsed_s;
    const int reached = within(gap, reach);
    module->power_pu =
        reached ? target : clip(module->power_pu + clip(gap, reach), limits->power_pu);
    module->reactive_pu = target_pu(module, Q, limits->reactive_pu);
    set_flag(module, WADC_FLAG_RATE_LIMITED, !reached);
}

static int command(wadc_module *module, float power_pu, float reactive_pu, int wrong_gains) {
    if (!within(power_pu, HUGE_VALUE) || !within(reactive_pu, HUGE_VALUE))
        return refuse(module, WADC_REFUSED_VALUE);
    const int resuming = module->commanded && !(module->flags & WADC_FLAG_LIVE);
    const int had_wrong_gains = (module->flags & WADC_FLAG_WRONG_GAINS) != 0;
    if (resuming || wrong_gains != had_wrong_gains) start_fade(module);

    const wadc_limits *limits = &module->limits;
    module->demand_pu[P] = clip(power_pu, limits->power_pu);
    module->demand_pu[Q] = clip(reactive_pu, limits->reactive_pu);
    module->command_age_s = 0.0f;
    module->commanded = 1;
    set_flag(module, WADC_FLAG_LIVE, 1);
    set_flag(module, WADC_FLAG_WRONG_GAINS, wrong_gains);
    set_flag(module, WADC_FLAG_SATURATED,
             !within(power_pu, limits->power_pu) || !within(reactive_pu, limits->reactive_pu));
    return ACCEPTED;
}

static int write_setpoint(wadc_module *module, const uint8_t *data, size_t count) {
    const int outcome = command(module, get_f32(data), count == 4 ? get_f32(data + 4) : 0.0f, 0);
    if (outcome == ACCEPTED) {
        clear_bytes(module->setpoint, sizeof module->setpoint);
        copy_bytes(module->setpoint, data, 2 * count);
    }
    return outcome;
}

/* ---- Gains ---- */

/* The CRC-32 of zlib and Ethernet. */
static uint32_t crc32(const uint8_t *data, size_t size) {
    uint32_t crc = 0xFFFFFFFFu;
    for (size_t i = 0; i < size; i++) {
        crc ^= data[i];
        for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1u ? 0xEDB88320u : 0u);
    }
    return ~crc;
}

static void promote_armed(wadc_module *module) {
    copy_bytes(&module->active, &module->armed, sizeof module->active);
    module->armed.sequence = 0;
}

static int staged_within_limits(const wadc_module *module, size_t sites) {
    for (size_t site = 0; site < sites; site++)
        for (int k = K1; k <= K2; k++) {
            const float limit = k == KD ? module->limits.angle_gain : module->limits.speed_gain;
            if (!within(get_f32(module->staging[site] + 4 * k), limit)) return 0;
        }
    return 1;
}

static int write_arming(wadc_module *module, const uint8_t *block) {
    const uint16_t sequence = get_u16(ARM_FIELD(block, SEQUENCE));
    const uint16_t replaces = get_u16(ARM_FIELD(block, REPLACES));
    const uint16_t sites = get_u16(ARM_FIELD(block, SITES));
    if (sequence == 0 || sequence == replaces) return refuse(module, WADC_REFUSED_SEQUENCE);
    if (sites == 0 || sites > WADC_MAX_SITES) return refuse(module, WADC_REFUSED_VALUE);
    if (crc32((const uint8_t *)module->staging, sites * sizeof *module->staging) !=
        get_u32(ARM_FIELD(block, CHECKSUM)))
        return refuse(module, WADC_REFUSED_CHECKSUM);
    if (!staged_within_limits(module, sites)) return refuse(module, WADC_REFUSED_GAIN_LIMIT);

    /* The frame that ended the last ramp may have been lost. */
    if (replaces != 0 && module->armed.sequence == replaces) promote_armed(module);
    /* Never fade from gains that the host does not know of. */
    if (module->active.sequence != replaces) clear_bytes(&module->active, sizeof module->active);

    clear_bytes(&module->armed, sizeof module->armed);
    for (size_t site = 0; site < sites; site++)
        for (int k = K1; k <= K2; k++)
            module->armed.gain[site][k] = get_f32(module->staging[site] + 4 * k);
    module->armed.sequence = sequence;
    module->armed.sites = sites;
    copy_bytes(module->arming, block, sizeof module->arming);
    return ACCEPTED;
}

/* ---- Frames ---- */

static int is_before(uint64_t first_us, uint64_t second_us) {
    return (int)((first_us - second_us) >> 63);
}

/* The armed gains' share at a frame's time: exactly 1 once the ramp is over. */
static float armed_share(const wadc_module *module, uint64_t time_us) {
    const uint64_t instant_us = get_u64(ARM_FIELD(module->arming, INSTANT));
    const uint32_t ramp_us = get_u32(ARM_FIELD(module->arming, RAMP));
    if (is_before(time_us, instant_us)) return 0.0f;
    if (time_us - instant_us >= ramp_us) return 1.0f;
    return (float)(uint32_t)(time_us - instant_us) / (float)ramp_us;
}

static void add_feedback(float *sum_pu, float weight, const wadc_bank *bank,
                         const uint8_t *signals, size_t sites) {
    float power_pu = 0.0f, reactive_pu = 0.0f;
    for (size_t site = 0; site < sites; site++) {
        const float speed = get_f32(signals + 8 * site), angle = get_f32(signals + 8 * site + 4);
        power_pu += bank->gain[site][K1] * speed + bank->gain[site][KD] * angle;
        reactive_pu += bank->gain[site][K2] * speed;
    }
    sum_pu[P] += weight * power_pu;
    sum_pu[Q] += weight * reactive_pu;
}

static int holds(const wadc_bank *bank, uint16_t sequence, size_t sites) {
    return sequence != 0 && bank->sequence == sequence && bank->sites == sites;
}

/* The host repeats a time while it withdraws for want of data. An earlier time is out of order,
 * unless the stream has been stale since: then the host's time scale has stepped. */
static int is_old_frame(const wadc_module *module, uint64_t time_us) {
    return module->framed && is_before(time_us, module->frame_time_us);
}

static int write_frame(wadc_module *module, const uint8_t *frame, size_t sites) {
    const uint64_t time_us = get_u64(FRAME_FIELD(frame, TIME));
    const float level = get_f32(FRAME_FIELD(frame, LEVEL));
    const uint16_t sequence = get_u16(FRAME_FIELD(frame, SEQUENCE));
    const uint8_t *signals = FRAME_FIELD(frame, SIGNALS);
    if (!(level >= 0.0f && level <= 1.0f)) return refuse(module, WADC_REFUSED_VALUE);
    if (is_old_frame(module, time_us)) return refuse(module, WADC_REFUSED_OLD_FRAME);

    const int names_armed = holds(&module->armed, sequence, sites);
    const int held = names_armed || holds(&module->active, sequence, sites);
    const float share = names_armed ? armed_share(module, time_us) : 0.0f;
    float sum_pu[2] = {get_f32(FRAME_FIELD(frame, PROBE)), get_f32(FRAME_FIELD(frame, Q_PROBE))};
    if (held && share < 1.0f)
        add_feedback(sum_pu, level * (1.0f - share), &module->active, signals, sites);
    if (share > 0.0f) add_feedback(sum_pu, level * share, &module->armed, signals, sites);

    const int outcome = command(module, sum_pu[P], sum_pu[Q], sequence != 0 && !held);
    if (outcome != ACCEPTED) return outcome;
    module->frame_time_us = time_us;
    module->framed = 1;
    if (share >= 1.0f) promote_armed(module);
    return ACCEPTED;
}

/* ---- Registers ---- */

static int write_timeout(wadc_module *module, uint16_t timeout_ms) {
    if (timeout_ms == 0 || timeout_ms > WADC_MAX_TIMEOUT_MS)
        return refuse(module, WADC_REFUSED_VALUE);
    module->timeout_ms = timeout_ms;
    set_flag(module, WADC_FLAG_REBOOTED, 0);
    return ACCEPTED;
}

static int is_staging(size_t address, size_t count) {
    return address >= WADC_REG_STAGING && address + count <= STAGING_END;
}

static int is_frame(size_t address, size_t count) {
    return address == WADC_REG_FRAME_TIME && count >= FRAME_HEADER &&
           count <= FRAME_HEADER + 4 * WADC_MAX_SITES && (count - FRAME_HEADER) % 4 == 0;
}

/* Whatever moves the output is taken in one write or not at all, so no value is ever torn. */
static int write_registers(wadc_module *module, size_t address, size_t count, const uint8_t *data) {
    if (is_frame(address, count)) return write_frame(module, data, (count - FRAME_HEADER) / 4);
    if (address == WADC_REG_POWER_SETPOINT && (count == 2 || count == 4))
        return write_setpoint(module, data, count);
    if (address == WADC_REG_ARM_SEQUENCE && count == WADC_ARM_REGISTERS)
        return write_arming(module, data);
    if (address == WADC_REG_TIMEOUT && count == 1) return write_timeout(module, get_u16(data));
    if (!is_staging(address, count)) return ILLEGAL_ADDRESS;
    copy_bytes((uint8_t *)module->staging + 2 * (address - WADC_REG_STAGING), data, 2 * count);
    return ACCEPTED;
}

static void render_low_registers(const wadc_module *module, uint8_t *image) {
    clear_bytes(image, 2 * LOW_REGISTERS);
    put_u32(image + 2 * WADC_REG_MAGIC, MAGIC);
    put_u16(image + 2 * WADC_REG_MAP_VERSION, WADC_MAP_VERSION);
    put_u16(image + 2 * WADC_REG_MAX_SITES, WADC_MAX_SITES);
    put_f32(image + 2 * WADC_REG_POWER_LIMIT, module->limits.power_pu);
    put_f32(image + 2 * WADC_REG_REACTIVE_LIMIT, module->limits.reactive_pu);
    put_f32(image + 2 * WADC_REG_RATE_LIMIT, module->limits.rate_pu_per_s);
    put_f32(image + 2 * WADC_REG_SPEED_GAIN_LIMIT, module->limits.speed_gain);
    put_f32(image + 2 * WADC_REG_ANGLE_GAIN_LIMIT, module->limits.angle_gain);
    put_f32(image + 2 * WADC_REG_FADE_TIME, module->limits.fade_s);
    put_u16(image + 2 * WADC_REG_FLAGS, module->flags);
    put_u16(image + 2 * WADC_REG_ACTIVE_SEQUENCE, module->active.sequence);
    put_u16(image + 2 * WADC_REG_ARMED_SEQUENCE, module->armed.sequence);
    put_u16(image + 2 * WADC_REG_REFUSAL, module->refusal);
    put_f32(image + 2 * WADC_REG_POWER, module->power_pu);
    put_f32(image + 2 * WADC_REG_REACTIVE, module->reactive_pu);
    put_f32(image + 2 * WADC_REG_POWER_DEMAND, module->demand_pu[P]);
    put_f32(image + 2 * WADC_REG_REACTIVE_DEMAND, module->demand_pu[Q]);
    put_u16(image + 2 * WADC_REG_TIMEOUT, module->timeout_ms);
    copy_bytes(image + 2 * WADC_REG_POWER_SETPOINT, module->setpoint, sizeof module->setpoint);
    copy_bytes(image + 2 * WADC_REG_ARM_SEQUENCE, module->arming, sizeof module->arming);
}

/* ---- Modbus. A span is an address and a count, as they stand in a request. ---- */

static int check_read(const uint8_t *span) {
    const size_t address = get_u16(span), count = get_u16(span + 2);
    if (count == 0 || count > MAX_READ) return ILLEGAL_VALUE;
    return address + count <= LOW_REGISTERS || is_staging(address, count) ? ACCEPTED
                                                                          : ILLEGAL_ADDRESS;
}

static size_t reply_with_read(const wadc_module *module, const uint8_t *span, uint8_t *reply) {
    const size_t address = get_u16(span), size = 2u * get_u16(span + 2);
    if (address < LOW_REGISTERS) {
        uint8_t image[2 * LOW_REGISTERS];
        render_low_registers(module, image);
        copy_bytes(reply + 2, image + 2 * address, size);
    } else {
        const uint8_t *staging = (const uint8_t *)module->staging;
        copy_bytes(reply + 2, staging + 2 * (address - WADC_REG_STAGING), size);
    }
    reply[1] = (uint8_t)size;
    return 2 + size;
}

/* `size` bytes: a span, a byte count and the data. */
static int write_span(wadc_module *module, const uint8_t *span, size_t size) {
    const size_t count = get_u16(span + 2);
    if (count == 0 || span[4] != 2 * count || size != 5 + 2 * count) return ILLEGAL_VALUE;
    return write_registers(module, get_u16(span), count, span + 5);
}

static int execute(wadc_module *module, const uint8_t *request, size_t size) {
    const uint8_t *span = request + 1;
    switch (request[0]) {
    case READ_HOLDING:
    case READ_INPUT:
        return size == 5 ? check_read(span) : ILLEGAL_VALUE;
    case WRITE_ONE:
        return size == 5 ? write_registers(module, get_u16(span), 1, span + 2) : ILLEGAL_VALUE;
    case WRITE_MANY:
        return size >= 6 ? write_span(module, span, size - 1) : ILLEGAL_VALUE;
    case WRITE_READ: {
        const int outcome = size >= 10 ? check_read(span) : ILLEGAL_VALUE;
        return outcome == ACCEPTED ? write_span(module, span + 4, size - 5) : outcome;
    }
    default:
        return ILLEGAL_FUNCTION;
    }
}

size_t wadc_handle(wadc_module *module, const uint8_t *request, size_t size, uint8_t *reply) {
    if (size == 0) return 0;
    const int outcome = execute(module, request, size);
    if (outcome != ACCEPTED) {
        reply[0] = request[0] | 0x80u;
        reply[1] = (uint8_t)outcome;
        return 2;
    }
    if (request[0] == WRITE_ONE || request[0] == WRITE_MANY) {
        copy_bytes(reply, request, 5);
        return 5;
    }
    reply[0] = request[0];
    return reply_with_read(module, request + 1, reply);
}
