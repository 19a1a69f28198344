#include "machine.h"

#include <complex.h>
#include <math.h>

/* A limited state closes on its limit with this time constant instead of hitting it. The rates
 * stay continuous, which both the integrator and the search for an equilibrium rely on. */
#define LIMIT_APPROACH_S 0.01
/* The lag through which a stabiliser takes the derivative of its bus's angle or voltage. */
#define SENSING_S 0.02

static double without_windup(double rate, double state, double low, double high)
{
    const double per_s = 1 / LIMIT_APPROACH_S;
    return plant_clamp(rate, (low - state) * per_s, (high - state) * per_s);
}

/* (1 + s lead) / (1 + s lag); a lag of zero bypasses the block. */
static double lead_lag(double input, double lead_s, double lag_s, double state, double *rate)
{
    if (lag_s == 0)
        return input;
    *rate = (input - state) / lag_s;
    return state + lead_s * *rate;
}

static double limited_lag(double input, double lag_s, double low, double high, double state,
                          double *rate)
{
    if (lag_s == 0)
        return plant_clamp(input, low, high);
    *rate = without_windup((input - state) / lag_s, state, low, high);
    return state;
}

static double saturation(const plant_saturation *curve, double x)
{
    if (curve->shape == PLANT_EXPONENTIAL)
        return curve->gain * exp(curve->knee * x);
    if (curve->shape == PLANT_POWER_LAW)
        return curve->gain * pow(x, curve->knee);
    return x > curve->knee && x > 0 ? curve->gain * (x - curve->knee) * (x - curve->knee) / x : 0;
}

/* (1 + s n1 + s^2 n2) / (1 + s d1 + s^2 d2), in a state and its own rate. */
static double second_order(double input, double n1, double n2, double d1, double d2, double state,
                           double slope, double *rate, double *slope_rate)
{
    if (d2 == 0)
        return lead_lag(input, n1, d1, state, rate);
    *rate = slope;
    *slope_rate = (input - state - d1 * slope) / d2;
    return state + n1 * slope + n2 * *slope_rate;
}

static double air_gap_power(plant_dq source, plant_dq current)
{
    return source.d * current.d + source.q * current.q;
}

/* The terminal voltage's lead on the rotor. Unlike its angle in the network, it never wraps. */
static double lead_on_rotor(plant_dq voltage)
{
    return -atan2(voltage.d, voltage.q);
}

/* The rotor's acceleration must be in `rate` already. */
static double stabiliser_input(const plant_machine *m, const plant_stator *stator,
                               const plant_machine_state *x, plant_machine_state *rate)
{
    switch ((int)m->stabiliser.input) {
    case PLANT_FREQUENCY: {
        const double turning = (lead_on_rotor(stator->voltage) - x->sensed_input) / SENSING_S;
        rate->sensed_input = turning - stator->nominal_rad_s * x->omega;
        return turning / stator->nominal_rad_s;
    }
    case PLANT_POWER:
        return air_gap_power(stator->source, stator->current);
    case PLANT_ACCELERATING_POWER:
        return 2 * m->h * rate->omega + m->d * x->omega;
    case PLANT_VOLTAGE:
        return stator->magnitude;
    case PLANT_VOLTAGE_RATE:
        return rate->sensed_input = (stator->magnitude - x->sensed_input) / SENSING_S;
    default:
        return x->omega;
    }
}

static double stabiliser_signal(const plant_machine *m, const plant_stator *stator,
                                const plant_machine_state *x, plant_machine_state *rate)
{
    const plant_stabiliser *s = &m->stabiliser;
    if (s->tw == 0)
        return 0;
    double signal = s->k * (stabiliser_input(m, stator, x, rate) - s->input_set) - x->washout;
    rate->washout = signal / s->tw;
    if (s->low_pass)
        signal = x->washout;
    signal = second_order(signal, 0, 0, s->a1, s->a2, x->filter1, x->filter1_rate, &rate->filter1,
                          &rate->filter1_rate);
    signal = second_order(signal, s->a5, s->a6, s->a3, s->a4, x->filter2, x->filter2_rate,
                          &rate->filter2, &rate->filter2_rate);
    signal = lead_lag(signal, s->t1, s->t2, x->phase1, &rate->phase1);
    signal = lead_lag(signal, s->t3, s->t4, x->phase2, &rate->phase2);
    signal = lead_lag(signal, s->t5, s->t6, x->phase3, &rate->phase3);
    if (s->muted || stator->magnitude < s->vcl || stator->magnitude > s->vcu)
        return 0;
    return plant_clamp(signal, s->vsmin, s->vsmax);
}

/* s kf / (1 + s tf) */
static double rate_feedback(const plant_exciter *e, double field, const plant_machine_state *x,
                            plant_machine_state *rate)
{
    if (e->kf == 0)
        return 0;
    rate->rate_feedback = (field - x->rate_feedback) / e->tf;
    return e->kf * rate->rate_feedback;
}

static double field_current_limiter(const plant_exciter *e, double field_current)
{
    return field_current > e->ilr ? e->klr * (field_current - e->ilr) : 0;
}

static double static_exciter(const plant_exciter *e, double error, double voltage,
                             double field_current, const plant_machine_state *x,
                             plant_machine_state *rate)
{
    const double low = voltage * e->vrmin, high = voltage * e->vrmax - e->kc * field_current;
    const double cut = field_current_limiter(e, field_current);
    /* Rate feedback comes only with ta > 0, so the regulator's state is its output here. */
    error -= rate_feedback(e, plant_clamp(x->regulator - cut, low, high), x, rate);
    error = plant_clamp(error, e->vimin, e->vimax);
    error = lead_lag(error, e->tc, e->tb, x->lead_lag, &rate->lead_lag);
    error = lead_lag(error, e->tc1, e->tb1, x->lead_lag1, &rate->lead_lag1);
    const double demand =
        limited_lag(e->ka * error, e->ta, e->vamin, e->vamax, x->regulator, &rate->regulator);
    return plant_clamp(demand - cut, low, high);
}

/* DC4B has the PID; DC1A and DC2A have the lead-lag, with kp = 1 and no more. */
static double rotating_exciter(const plant_exciter *e, double error, double voltage,
                               const plant_machine_state *x, plant_machine_state *rate)
{
    const double field = x->field_voltage, supply = e->bus_fed ? voltage : 1;
    error -= rate_feedback(e, field, x, rate);
    error = lead_lag(error, e->tc, e->tb, x->lead_lag, &rate->lead_lag);
    double demand = e->kp * error;
    if (e->kd != 0) {
        rate->pid_derivative = (error - x->pid_derivative) / e->td;
        demand += e->kd * rate->pid_derivative;
    }
    if (e->ki != 0) {
        const double low = e->vrmin / e->ka, high = e->vrmax / e->ka;
        rate->pid_integral = without_windup(e->ki * error, x->pid_integral, low, high);
        demand += x->pid_integral;
    }
    const double drive = limited_lag(e->ka * demand, e->ta, supply * e->vrmin, supply * e->vrmax,
                                     x->regulator, &rate->regulator);
    rate->field_voltage = (drive - (e->ke + saturation(&e->saturation, field)) * field) / e->te;
    return field;
}

static double field_voltage(const plant_machine *m, const plant_stator *stator,
                            double field_current, const plant_machine_state *x,
                            plant_machine_state *rate)
{
    const double voltage = stator->magnitude;
    const plant_exciter *e = &m->exciter;
    if (e->kind == PLANT_NO_EXCITER)
        return m->field_set;
    const double sensed = lead_lag(voltage, 0, e->tr, x->sensed_voltage, &rate->sensed_voltage);
    double error = m->voltage_set - sensed + stabiliser_signal(m, stator, x, rate);
    if (e->kind == PLANT_DC)
        return rotating_exciter(e, error, voltage, x, rate);
    if (e->kind == PLANT_ST1A)
        return static_exciter(e, error, voltage, field_current, x, rate);
    error = lead_lag(error, e->tc, e->tb, x->lead_lag, &rate->lead_lag);
    return limited_lag(e->ka * error, e->ta, e->vrmin, e->vrmax, x->regulator, &rate->regulator);
}

static double turbine_power(const plant_machine *m, double time_s, const plant_machine_state *x,
                            plant_machine_state *rate)
{
    const plant_governor *g = &m->governor;
    double power = m->power_set;
    if (g->r != 0) {
        power = limited_lag(power - x->omega / g->r, g->t1, g->vmin, g->vmax, x->valve,
                            &rate->valve);
        power = lead_lag(power, g->t2, g->t3, x->reheat, &rate->reheat) - g->dt * x->omega;
    }
    if (m->forced_power != 0)
        power += m->forced_power * sin(m->forced_rad_s * (time_s - m->forced_since_s));
    return power;
}

/* The damper winding's share of the subtransient flux on an axis of this transient reactance. */
static double damper_share(const plant_machine *m, double transient_x)
{
    return (transient_x - m->x_source) / (transient_x - m->xl);
}

static double q_axis_saturation(const plant_machine *m, double d_axis_saturation)
{
    return d_axis_saturation * (m->xq - m->xl) / (m->xd - m->xl);
}

plant_dq plant_machine_source(const plant_machine *m, const plant_machine_state *x)
{
    if (m->order != PLANT_SUBTRANSIENT)
        return (plant_dq){x->ed1, x->eq1};
    return (plant_dq){x->ed1 + damper_share(m, m->xq1) * (x->psi_kq - x->ed1),
                      x->eq1 + damper_share(m, m->xd1) * (x->psi_kd - x->eq1)};
}

/* The round rotor with two windings on each axis (GENROU), or the salient one with a single
 * winding on its q axis, for which xq1 = xq and ed1 stays zero. Returns the field current. */
static double subtransient_windings(const plant_machine *m, const plant_machine_state *x,
                                    plant_dq source, plant_dq i, plant_machine_state *rate)
{
    const double d_gap = x->eq1 - x->psi_kd - (m->xd1 - m->xl) * i.d;
    const double q_gap = x->ed1 - x->psi_kq + (m->xq1 - m->xl) * i.q;
    const double d_damper = damper_share(m, m->xd1) / (m->xd1 - m->xl) * d_gap;
    const double q_damper = damper_share(m, m->xq1) / (m->xq1 - m->xl) * q_gap;
    double field_current = x->eq1 + (m->xd - m->xd1) * (i.d + d_damper);
    double q_current = x->ed1 + (m->xq - m->xq1) * (q_damper - i.q);
    double q_saturation = 0;
    if (m->saturation.gain != 0) {
        const double se = saturation(&m->saturation, hypot(source.d, source.q));
        field_current += se * source.q;
        q_saturation = q_axis_saturation(m, se);
        q_current += q_saturation * source.d;
    }
    rate->psi_kd = d_gap / m->td02;
    if (m->salient) {
        rate->psi_kq = (q_gap - q_saturation * x->psi_kq) / m->tq02;
    } else {
        rate->psi_kq = q_gap / m->tq02;
        rate->ed1 = -q_current / m->tq01;
    }
    return field_current;
}

/* One axis. Saliency enters through a short lag (a "dummy coil"), which keeps the network's
 * matrix independent of the rotor angles. Returns the field current. */
static double third_order_windings(const plant_machine *m, const plant_machine_state *x,
                                   plant_dq i, plant_machine_state *rate)
{
    rate->ed1 = ((m->xq - m->x_source) * i.q - x->ed1) / m->tq01;
    return x->eq1 + (m->xd - m->xd1) * i.d;
}

void plant_machine_rates(const plant_machine *m, const plant_machine_state *x, double time_s,
                         const plant_stator *stator, plant_machine_state *rate)
{
    const plant_dq source = stator->source, current = stator->current;
    const double torque = air_gap_power(source, current);
    rate->omega = (turbine_power(m, time_s, x, rate) - torque - m->d * x->omega) / (2 * m->h);
    if (m->order == PLANT_CLASSICAL)
        return;
    const double field_current = m->order == PLANT_SUBTRANSIENT
                                     ? subtransient_windings(m, x, source, current, rate)
                                     : third_order_windings(m, x, current, rate);
    rate->eq1 = (field_voltage(m, stator, field_current, x, rate) - field_current) / m->td01;
}

static void settle_exciter(plant_machine *m, double voltage, plant_machine_state *x)
{
    plant_exciter *e = &m->exciter;
    const double field = m->field_set;
    if (e->kind == PLANT_NO_EXCITER)
        return;
    /* By convention ke = 0 is a self-excited machine, trimmed so that its regulator idles. */
    if (e->kind == PLANT_DC && e->ke == 0)
        e->ke = -saturation(&e->saturation, field);
    x->sensed_voltage = voltage;
    x->field_voltage = x->rate_feedback = field;
    x->regulator = e->kind == PLANT_DC ? (e->ke + saturation(&e->saturation, field)) * field
                                       : field + field_current_limiter(e, field);
    double error = x->regulator / e->ka;
    if (e->kind == PLANT_DC && e->ki != 0) {
        x->pid_integral = error;
        error = 0;
    } else if (e->kind == PLANT_DC) {
        error /= e->kp;
    }
    x->lead_lag = x->lead_lag1 = x->pid_derivative = error;
    m->voltage_set = voltage + error;
}

static void settle_stabiliser(plant_machine *m, plant_dq voltage, plant_machine_state *x)
{
    plant_stabiliser *s = &m->stabiliser;
    const double magnitude = hypot(voltage.d, voltage.q);
    x->sensed_input = s->input == PLANT_FREQUENCY ? lead_on_rotor(voltage) : magnitude;
    if (s->input == PLANT_POWER)
        s->input_set = m->power_set;
    if (s->input == PLANT_VOLTAGE)
        s->input_set = magnitude;
}

void plant_settle(plant_machine *m, double v_re, double v_im, double i_re, double i_im,
                  plant_machine_state *x)
{
    *x = (plant_machine_state){
        .pmu_v_re = v_re, .pmu_v_im = v_im, .pmu_i_re = i_re, .pmu_i_im = i_im};
    const double complex current = (i_re + I * i_im) / m->rating_pu;
    const double complex source = v_re + I * v_im + (m->ra + I * m->x_source) * current;
    const double se = saturation(&m->saturation, cabs(source));
    double complex q_axis = source;
    if (m->order != PLANT_CLASSICAL)
        q_axis += q_axis_saturation(m, se) * source + I * (m->xq - m->x_source) * current;
    x->delta = carg(q_axis);

    const double complex to_rotor = I * cexp(-I * x->delta);
    const plant_dq e = {creal(source * to_rotor), cimag(source * to_rotor)};
    const plant_dq i = {creal(current * to_rotor), cimag(current * to_rotor)};
    x->eq1 = e.q + (m->xd1 - m->x_source) * i.d;
    x->ed1 = e.d - (m->xq1 - m->x_source) * i.q;
    x->psi_kd = x->eq1 - (m->xd1 - m->xl) * i.d;
    x->psi_kq = x->ed1 + (m->xq1 - m->xl) * i.q;
    if (m->salient) {
        x->ed1 = 0;
        x->psi_kq = (m->xq - m->xl) * i.q / (1 + q_axis_saturation(m, se));
    }
    m->field_set = x->eq1 + (m->xd - m->xd1) * i.d + se * e.q;
    m->power_set = x->valve = x->reheat = air_gap_power(e, i);
    const double complex voltage = (v_re + I * v_im) * to_rotor;
    settle_stabiliser(m, (plant_dq){creal(voltage), cimag(voltage)}, x);
    settle_exciter(m, hypot(v_re, v_im), x);
}
