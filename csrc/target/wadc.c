/* The law, its limits and the lease. See wadc.h. SPDX-License-Identifier: Apache-2.0 */
#include "wadc.h"

#include "wadc_bytes.h"

#if WADC_MAX_SITES < 1 || WADC_MAX_SITES > 27
#error "WADC_MAX_SITES must be from 1 to 27"
#endif

enum { P, Q };
enum { K1, KD, K2 };
enum { ASKED, GIVEN, BOTH }; /* mean_products */
enum { ACCEPTED, ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE }; /* Modbus exception codes */

#define HUGE_VALUE 1e30f /* anything larger counts as not finite, so sums cannot overflow */
#define NOT_A_NUMBER 0x7FC00000u
#define FOLLOWING_S 1.0f      /* over which the measured power is compared with the output */
#define FOLLOWING_FLOOR 0.02f /* of the power limit: smaller outputs drown in noise */
#define LEASE_FIELD(block, name) ((block) + 2 * (WADC_REG_LEASE_##name - WADC_REG_LEASE_OWNER))
#define ARM_FIELD(block, name) ((block) + 2 * (WADC_REG_ARM_##name - WADC_REG_ARM_SEQUENCE))
#define FRAME_FIELD(block, name) ((block) + 2 * (WADC_REG_FRAME_##name - WADC_REG_FRAME_TIME))

/* False for NaN. */
static int within(float value, float limit) { return value >= -limit && value <= limit; }

static float clip(float value, float limit) {
    return value > limit ? limit : value < -limit ? -limit : value;
}

static float least(float first, float second) { return first < second ? first : second; }

static int has(const wadc_module *module, unsigned flag) { return (module->flags & flag) != 0; }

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
    const wadc_word unmeasured = {NOT_A_NUMBER};
    clear_bytes(module, sizeof *module);
    module->flags = WADC_FLAG_REBOOTED;
    module->timeout_ms = WADC_DEFAULT_TIMEOUT_MS;
    module->available_pu = HUGE_VALUE;
    module->measured_pu = unmeasured.value;
    for (size_t i = 0; i < sizeof values / sizeof *values; i++)
        if (!(values[i] >= 0.0f && values[i] <= HUGE_VALUE)) return -1;
    if (!(limits->rate_pu_per_s > 0.0f)) return -1; /* it could never return to zero */
    copy_bytes(&module->limits, limits, sizeof *limits);
    copy_bytes(&module->allowed, limits, sizeof *limits);
    return 0;
}

void wadc_identify(wadc_module *module, uint64_t serial_number, float base_mva) {
    module->serial_number = serial_number;
    module->base_mva = base_mva;
}

static float ceiling_pu(const wadc_module *module, int axis) {
    const wadc_limits *allowed = &module->allowed;
    return least(axis == P ? allowed->power_pu : allowed->reactive_pu, module->available_pu);
}

static uint16_t timeout_in_force_ms(const wadc_module *module) {
    return has(module, WADC_FLAG_LEASED) ? module->lease_timeout_ms : module->timeout_ms;
}

/* Cross-fade from the present output to the demand, whatever that is by then. */
static void start_fade(wadc_module *module) {
    module->fade_from_pu[P] = module->power_pu;
    module->fade_from_pu[Q] = module->reactive_pu;
    module->fade_left_s = module->limits.fade_s;
}

static float target_pu(const wadc_module *module, int axis) {
    float target = module->demand_pu[axis];
    if (module->fade_left_s > 0.0f)
        target += (module->fade_from_pu[axis] - target) *
                  (module->fade_left_s / module->limits.fade_s);
    return clip(target, ceiling_pu(module, axis));
}

static void go_stale(wadc_module *module) {
    if (!has(module, WADC_FLAG_LIVE)) return;
    set_flag(module, WADC_FLAG_LIVE | WADC_FLAG_SATURATED, 0);
    module->demand_pu[P] = module->demand_pu[Q] = 0.0f;
    start_fade(module);
}

void wadc_stage(wadc_module *module, float available_pu, float measured_pu) {
    const int tripped = !(available_pu > 0.0f);
    if (has(module, WADC_FLAG_TRIPPED) && !tripped) start_fade(module);
    set_flag(module, WADC_FLAG_TRIPPED, tripped);
    module->available_pu = tripped ? 0.0f : least(available_pu, HUGE_VALUE);
    module->measured_pu = measured_pu;
}

static void keep_time(wadc_module *module, float elapsed_s) {
    module->clock_rest_ms += least(elapsed_s, 30.0f) * 1e3f;
    const uint16_t whole_ms = (uint16_t)module->clock_rest_ms;
    module->clock_rest_ms -= (float)whole_ms;
    module->clock_ms = (uint16_t)(module->clock_ms + whole_ms);

    if (has(module, WADC_FLAG_LIVE)) module->command_age_s += elapsed_s;
    if (module->command_age_s * 1e3f > (float)timeout_in_force_ms(module)) go_stale(module);
    if (has(module, WADC_FLAG_LEASED)) module->lease_age_s += elapsed_s;
    if (module->lease_age_s * 1e3f > (float)WADC_LEASE_MS) set_flag(module, WADC_FLAG_LEASED, 0);
    if (module->fade_left_s > 0.0f) module->fade_left_s -= elapsed_s;
}

/* A lease cannot set a rate so low that the output would stand when its host has gone. */
static float rate_in_force(const wadc_module *module) {
    const float rate = module->allowed.rate_pu_per_s, from_pu = module->fade_from_pu[P];
    const float needed = (from_pu < 0.0f ? -from_pu : from_pu) / (float)WADC_LONGEST_WITHDRAWAL_S;
    if (has(module, WADC_FLAG_LIVE) || rate >= needed) return rate;
    return least(needed, module->limits.rate_pu_per_s);
}

/* Sizes are compared, and not the difference, so that an honest lag passes. The stage does not
 * follow if its rms is under half or over twice the output's, or mostly opposes it, for a
 * second on end. */
static void watch_stage(wadc_module *module, float elapsed_s) {
    float *mean = module->mean_products;
    const float asked = module->power_pu, given = module->measured_pu;
    const float weight = least(elapsed_s / FOLLOWING_S, 1.0f);
    if (within(given, 1e9f) && within(asked, 1e9f)) {
        mean[ASKED] += weight * (asked * asked - mean[ASKED]);
        mean[GIVEN] += weight * (given * given - mean[GIVEN]);
        mean[BOTH] += weight * (asked * given - mean[BOTH]);
    } else {
        mean[ASKED] = mean[GIVEN] = mean[BOTH] = 0.0f;
    }
    const float floor_pu = FOLLOWING_FLOOR * module->allowed.power_pu;
    const int astray = 4.0f * mean[GIVEN] < mean[ASKED] || mean[GIVEN] > 4.0f * mean[ASKED] ||
                       2.0f * mean[BOTH] < -mean[ASKED];
    const int judged = mean[ASKED] > floor_pu * floor_pu;
    module->astray_s = astray && judged ? least(module->astray_s + elapsed_s, FOLLOWING_S) : 0.0f;
    set_flag(module, WADC_FLAG_NOT_FOLLOWING, module->astray_s >= FOLLOWING_S);
}

void wadc_tick(wadc_module *module, float elapsed_s) {
    if (!(elapsed_s > 0.0f && elapsed_s <= HUGE_VALUE)) return;
    keep_time(module, elapsed_s);
    watch_stage(module, elapsed_s);

    const float target = target_pu(module, P);
    const float gap = target - module->power_pu;
    const float reach = rate_in_force(module) * elapsed_s;
    const int reached = within(gap, reach);
    module->power_pu =
        reached ? target : clip(module->power_pu + clip(gap, reach), ceiling_pu(module, P));
    module->reactive_pu = target_pu(module, Q);
    set_flag(module, WADC_FLAG_RATE_LIMITED, !reached);
    set_flag(module, WADC_FLAG_DERATED, module->available_pu < module->allowed.power_pu);
}

static int command(wadc_module *module, float power_pu, float reactive_pu, int wrong_gains) {
    if (!within(power_pu, HUGE_VALUE) || !within(reactive_pu, HUGE_VALUE))
        return refuse(module, WADC_REFUSED_VALUE);
    if (!has(module, WADC_FLAG_LIVE) || wrong_gains != has(module, WADC_FLAG_WRONG_GAINS))
        start_fade(module);

    module->demand_pu[P] = clip(power_pu, ceiling_pu(module, P));
    module->demand_pu[Q] = clip(reactive_pu, ceiling_pu(module, Q));
    module->command_age_s = 0.0f;
    set_flag(module, WADC_FLAG_LIVE, 1);
    set_flag(module, WADC_FLAG_WRONG_GAINS, wrong_gains);
    set_flag(module, WADC_FLAG_SATURATED,
             module->demand_pu[P] != power_pu || module->demand_pu[Q] != reactive_pu);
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

static int write_frame(wadc_module *module, const uint8_t *frame, size_t sites) {
    const uint64_t time_us = get_u64(FRAME_FIELD(frame, TIME));
    const float level = get_f32(FRAME_FIELD(frame, LEVEL));
    const uint16_t sequence = get_u16(FRAME_FIELD(frame, SEQUENCE));
    const uint8_t *signals = FRAME_FIELD(frame, SIGNALS);
    if (!(level >= 0.0f && level <= 1.0f)) return refuse(module, WADC_REFUSED_VALUE);
    if (module->framed && is_before(time_us, module->frame_time_us))
        return refuse(module, WADC_REFUSED_OLD_FRAME);

    const int names_armed = holds(&module->armed, sequence, sites);
    const int held = names_armed || holds(&module->active, sequence, sites);
    const float share = names_armed ? armed_share(module, time_us) : 0.0f;
    float sum_pu[2] = {get_f32(FRAME_FIELD(frame, PROBE)), get_f32(FRAME_FIELD(frame, Q_PROBE))};
    if (held && share < 1.0f)
        add_feedback(sum_pu, level * (1.0f - share), &module->active, signals, sites);
    if (share > 0.0f) add_feedback(sum_pu, level * share, &module->armed, signals, sites);

    /* A host repeats a time while it withdraws for want of data. Any other repeat is no news: it
     * neither keeps the output alive nor brings it back. */
    const int withdraws = level < module->frame_level || (sum_pu[P] == 0.0f && sum_pu[Q] == 0.0f);
    if (module->framed && time_us == module->frame_time_us && !withdraws)
        return has(module, WADC_FLAG_LIVE) ? ACCEPTED : refuse(module, WADC_REFUSED_OLD_FRAME);
    const int outcome = command(module, sum_pu[P], sum_pu[Q], sequence != 0 && !held);
    if (outcome != ACCEPTED) return outcome;
    module->frame_time_us = time_us;
    module->frame_level = level;
    module->framed = 1;
    if (share >= 1.0f) promote_armed(module);
    return ACCEPTED;
}

/* ---- The lease ---- */

static int is_timeout(uint16_t timeout_ms) {
    return timeout_ms != 0 && timeout_ms <= WADC_MAX_TIMEOUT_MS;
}

/* Gains, their numbers and the frames' time scale mean nothing to the next host. */
static void hand_to(wadc_module *module, uint32_t owner) {
    if (owner == module->owner) return;
    module->owner = owner;
    module->framed = 0;
    clear_bytes(&module->active, sizeof module->active);
    clear_bytes(&module->armed, sizeof module->armed);
    copy_bytes(&module->allowed, &module->limits, sizeof module->allowed);
}

static int write_lease(wadc_module *module, const uint8_t *block) {
    const uint32_t owner = get_u32(LEASE_FIELD(block, OWNER));
    const uint16_t timeout_ms = get_u16(LEASE_FIELD(block, TIMEOUT));
    const float power_pu = get_f32(LEASE_FIELD(block, POWER));
    const float reactive_pu = get_f32(LEASE_FIELD(block, REACTIVE));
    const float rate_pu_per_s = get_f32(LEASE_FIELD(block, RATE));
    if (owner == 0 || !is_timeout(timeout_ms) ||
        !(power_pu >= 0.0f && reactive_pu >= 0.0f && rate_pu_per_s > 0.0f))
        return refuse(module, WADC_REFUSED_VALUE);
    if (owner != module->owner && has(module, WADC_FLAG_LEASED | WADC_FLAG_LIVE))
        return refuse(module, WADC_REFUSED_OWNER);

    hand_to(module, owner);
    module->allowed.power_pu = least(power_pu, module->limits.power_pu);
    module->allowed.reactive_pu = least(reactive_pu, module->limits.reactive_pu);
    module->allowed.rate_pu_per_s = least(rate_pu_per_s, module->limits.rate_pu_per_s);
    module->lease_timeout_ms = timeout_ms;
    module->lease_age_s = 0.0f;
    set_flag(module, WADC_FLAG_LEASED, 1);
    set_flag(module, WADC_FLAG_REBOOTED, 0);
    return ACCEPTED;
}

/* The lowered limits stay while the output fades, and until another host writes. */
static int write_release(wadc_module *module, uint32_t owner) {
    if (owner == 0 || owner != module->owner) return refuse(module, WADC_REFUSED_OWNER);
    go_stale(module);
    set_flag(module, WADC_FLAG_LEASED, 0);
    module->framed = 0;
    return ACCEPTED;
}

/* A host with no lease writes this when it connects, so its time scale may be a new one. */
static int write_timeout(wadc_module *module, uint16_t timeout_ms) {
    if (!is_timeout(timeout_ms)) return refuse(module, WADC_REFUSED_VALUE);
    module->timeout_ms = timeout_ms;
    module->framed = 0;
    set_flag(module, WADC_FLAG_REBOOTED, 0);
    return ACCEPTED;
}

/* `seal` is NULL for a write that has none. */
static int admit(wadc_module *module, const uint8_t *seal) {
    if (!seal) {
        if (has(module, WADC_FLAG_LEASED)) return refuse(module, WADC_REFUSED_OWNER);
        hand_to(module, 0);
        return ACCEPTED;
    }
    if (!has(module, WADC_FLAG_LEASED) || get_u16(seal) != (uint16_t)module->owner)
        return refuse(module, WADC_REFUSED_OWNER);
    const uint16_t behind_ms = (uint16_t)(module->clock_ms - get_u16(seal + 2));
    const uint16_t ahead_ms = (uint16_t)(get_u16(seal + 2) - module->clock_ms);
    if (behind_ms > module->lease_timeout_ms && ahead_ms > module->lease_timeout_ms)
        return refuse(module, WADC_REFUSED_STALE);
    module->lease_age_s = 0.0f;
    return ACCEPTED;
}

/* Included, so that a port has one file to compile and the functions above stay private. */
#include "wadc_registers.h"
