/* The passage of time: integration, load noise, commands in transit and PMU reports. */
#include <math.h>
#include <stddef.h>

#include "machine.h"
#include "sizes.h"

/* Instants closer than this are one instant, so rounding never makes a sliver of a step. */
#define SAME_INSTANT_S 1e-7
#define RUNAWAY_SPEED_PU 0.2

static uint64_t rotate(uint64_t word, int bits)
{
    return word << bits | word >> (64 - bits);
}

/* Uniform on [-1, 1), from Blackman and Vigna's xoshiro256+. */
static double uniform(plant_random *random)
{
    uint64_t *s = random->word;
    const uint64_t result = s[0] + s[3], shifted = s[1] << 17;
    s[2] ^= s[0];
    s[3] ^= s[1];
    s[1] ^= s[2];
    s[0] ^= s[3];
    s[2] ^= shifted;
    s[3] = rotate(s[3], 45);
    return (double)(int64_t)(result >> 11) * 0x1p-52 - 1;
}

/* Standard normal deviates by Marsaglia's polar method. */
static void fill_normal(plant_random *random, double *values, int count)
{
    for (int k = 0; k < count; k += 2) {
        double a, b, squared;
        do {
            a = uniform(random);
            b = uniform(random);
            squared = a * a + b * b;
        } while (squared >= 1 || squared == 0);
        const double scale = sqrt(-2 * log(squared) / squared);
        values[k] = a * scale;
        if (k + 1 < count)
            values[k + 1] = b * scale;
    }
}

static void fluctuate_loads(plant *grid)
{
    fill_normal(&grid->load_random, grid->work, grid->load_count + 1);
    grid->aim_pu = grid->aim_memory * grid->aim_pu + grid->aim_kick * grid->work[grid->load_count];
    for (int k = 0; k < grid->load_count; k++)
        grid->loads[k].fluctuation =
            grid->load_memory * grid->loads[k].fluctuation + grid->load_kick * grid->work[k];
}

static double *queued(const plant *grid, int position)
{
    const int row = (grid->queue_head + position) % PLANT_QUEUE_SIZE;
    return grid->queue + (size_t)row * (1 + 2 * (size_t)grid->converter_count);
}

static double within(double value, double limit)
{
    return isnan(value) ? 0 : plant_clamp(value, -limit, limit);
}

int plant_command(plant *grid, const double *power_pu, const double *reactive_pu, double delay_s)
{
    const int count = grid->converter_count;
    const double due_s = grid->time_s + delay_s;
    while (grid->queue_length && queued(grid, grid->queue_length - 1)[0] > due_s - SAME_INSTANT_S)
        grid->queue_length--;
    if (grid->queue_length == PLANT_QUEUE_SIZE)
        return PLANT_QUEUE_FULL;
    double *row = queued(grid, grid->queue_length++);
    row[0] = due_s;
    for (int c = 0; c < count; c++) {
        const plant_converter *converter = &grid->converters[c];
        row[1 + c] = within(power_pu[c], converter->limit_pu);
        row[1 + count + c] = reactive_pu ? within(reactive_pu[c], converter->reactive_limit_pu) : 0;
    }
    return PLANT_OK;
}

/* Hand over the commands that are due, and return when the next one is. */
static double deliver_commands(plant *grid)
{
    const int count = grid->converter_count;
    while (grid->queue_length) {
        const double *row = queued(grid, 0);
        if (row[0] > grid->time_s + SAME_INSTANT_S)
            return row[0];
        for (int c = 0; c < count; c++) {
            grid->converters[c].power_command = row[1 + c];
            grid->converters[c].reactive_command = row[1 + count + c];
        }
        grid->queue_head = (grid->queue_head + 1) % PLANT_QUEUE_SIZE;
        grid->queue_length--;
    }
    return INFINITY;
}

static void runge_kutta(plant *grid, double time_s, double step_s)
{
    const int size = plant_state_count(grid);
    double *state = grid->state, *rates = grid->work, *trial = rates + size, *sum = trial + size;
    plant_rates(grid, time_s, state, sum);
    for (int k = 0; k < size; k++)
        trial[k] = state[k] + step_s / 2 * sum[k];
    for (int stage = 1; stage <= 2; stage++) {
        const double reach_s = stage * step_s / 2;
        plant_rates(grid, time_s + step_s / 2, trial, rates);
        for (int k = 0; k < size; k++) {
            sum[k] += 2 * rates[k];
            trial[k] = state[k] + reach_s * rates[k];
        }
    }
    plant_rates(grid, time_s + step_s, trial, rates);
    for (int k = 0; k < size; k++) {
        const double next = state[k] + step_s / 6 * (sum[k] + rates[k]);
        /* A decaying state would end as a subnormal number, on which processors crawl. */
        state[k] = fabs(next) < 1e-100 ? 0 : next;
    }
}

/* False once a rotor has slipped a whole turn against another, run away, or is not a number. */
static int in_step(const plant *grid)
{
    const plant_machine_state *x = (const plant_machine_state *)grid->state;
    double lowest = INFINITY, highest = -INFINITY;
    for (int k = 0; k < grid->machine_count; k++) {
        if (!grid->machines[k].online)
            continue;
        if (!(fabs(x[k].omega) < RUNAWAY_SPEED_PU))
            return 0;
        lowest = x[k].delta < lowest ? x[k].delta : lowest;
        highest = x[k].delta > highest ? x[k].delta : highest;
    }
    return highest - lowest < grid->widest_spread_rad;
}

int plant_advance(plant *grid, double end_s)
{
    while (grid->time_s < end_s - SAME_INSTANT_S) {
        const double tick_s = (double)(grid->ticks + 1) * grid->tick_s;
        double stop_s = fmin(end_s, deliver_commands(grid));
        const int on_tick = stop_s > tick_s - SAME_INSTANT_S;
        if (on_tick)
            stop_s = tick_s;
        const double span_s = stop_s - grid->time_s;
        const int steps = (int)ceil((span_s - SAME_INSTANT_S / 2) / grid->longest_step_s);
        for (int k = 0; k < steps; k++)
            runge_kutta(grid, grid->time_s + k * span_s / steps, span_s / steps);
        grid->time_s = stop_s;
        if (on_tick) {
            grid->ticks++;
            fluctuate_loads(grid);
        }
        if (!in_step(grid))
            return PLANT_DIVERGED;
    }
    return PLANT_OK;
}

static double wrapped(double angle_rad)
{
    return angle_rad - PLANT_TURN_RAD * rint(angle_rad / PLANT_TURN_RAD);
}

void plant_measure(plant *grid, double *rows)
{
    const int n = grid->site_count;
    const double *size = grid->pmu_noise;
    const double drift_rad = PLANT_TURN_RAD * grid->offset_hz * grid->time_s;
    fill_normal(&grid->pmu_random, rows, 5 * n);
    for (int k = 0; k < n; k++) {
        const plant_machine_state *x = (const plant_machine_state *)grid->state + grid->sites[k];
        const double voltage = sqrt(x->pmu_v_re * x->pmu_v_re + x->pmu_v_im * x->pmu_v_im);
        const double current = sqrt(x->pmu_i_re * x->pmu_i_re + x->pmu_i_im * x->pmu_i_im);
        const double angle_rad = grid->rotor_pmus ? x->delta : atan2(x->pmu_v_im, x->pmu_v_re);
        const double current_rad = atan2(x->pmu_i_im, x->pmu_i_re);
        const double swing_hz =
            grid->rotor_pmus ? grid->nominal_hz * x->omega : x->pmu_rad_s / PLANT_TURN_RAD;
        double *noisy = rows + k;
        noisy[0] = voltage * (1 + size[0] * noisy[0]);
        noisy[n] = wrapped(angle_rad + drift_rad + size[1] * noisy[n]);
        noisy[2 * n] = current * (1 + size[2] * noisy[2 * n]);
        noisy[3 * n] = wrapped(current_rad + drift_rad + size[3] * noisy[3 * n]);
        noisy[4 * n] = grid->nominal_hz + grid->offset_hz + swing_hz + size[4] * noisy[4 * n];
    }
}
