/* The register map and Modbus. Private: only wadc.c includes it, after the functions that it calls.
 * SPDX-License-Identifier: Apache-2.0 */

enum { READ_HOLDING = 3, READ_INPUT = 4, WRITE_ONE = 6, WRITE_MANY = 16, WRITE_READ = 23 };
enum {
    MAX_READ = 125,
    LOW_REGISTERS = 96, /* readable as one range; those not assigned read 0 */
    FRAME_HEADER = WADC_REG_FRAME_SIGNALS - WADC_REG_FRAME_TIME,
    STAGING_END = WADC_REG_STAGING + 6 * WADC_MAX_SITES
};

#define MAGIC 0x57414443u

/* ---- Registers ---- */

/* With no sum, which would wrap where size_t has 16 bits. */
static int lies_in(size_t address, size_t count, size_t first, size_t end) {
    return address >= first && address < end && count <= end - address;
}

static int is_staging(size_t address, size_t count) {
    return lies_in(address, count, WADC_REG_STAGING, STAGING_END);
}

static int is_frame(size_t address, size_t count) {
    return address == WADC_REG_FRAME_TIME && count >= FRAME_HEADER &&
           count <= FRAME_HEADER + 4 * WADC_MAX_SITES && (count - FRAME_HEADER) % 4 == 0;
}

/* Whatever moves the output is taken in one write or not at all, so no value is ever torn. */
static int write_guarded(wadc_module *module, size_t address, size_t count, const uint8_t *data,
                         const uint8_t *seal) {
    const int frame = is_frame(address, count);
    const int setpoint = address == WADC_REG_POWER_SETPOINT && (count == 2 || count == 4);
    const int arming = address == WADC_REG_ARM_SEQUENCE && count == WADC_ARM_REGISTERS;
    if (!frame && !setpoint && !arming && !(address == WADC_REG_TIMEOUT && count == 1))
        return ILLEGAL_ADDRESS;
    const int outcome = admit(module, seal);
    if (outcome != ACCEPTED) return outcome;
    if (frame) return write_frame(module, data, (count - FRAME_HEADER) / 4);
    if (setpoint) return write_setpoint(module, data, count);
    return arming ? write_arming(module, data) : write_timeout(module, get_u16(data));
}

static int write_registers(wadc_module *module, size_t address, size_t count, const uint8_t *data) {
    if (count > WADC_SEAL_REGISTERS && (address == WADC_REG_FRAME_SEAL ||
                                        address == WADC_REG_SETPOINT_SEAL ||
                                        address == WADC_REG_ARM_SEAL))
        return write_guarded(module, address + WADC_SEAL_REGISTERS, count - WADC_SEAL_REGISTERS,
                             data + 2 * WADC_SEAL_REGISTERS, data);
    if (address == WADC_REG_LEASE_OWNER && count == WADC_LEASE_REGISTERS)
        return write_lease(module, data);
    if (address == WADC_REG_RELEASE && count == 2) return write_release(module, get_u32(data));
    if (!is_staging(address, count)) return write_guarded(module, address, count, data, NULL);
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
    put_u16(image + 2 * WADC_REG_MAP_REVISION, WADC_MAP_REVISION);
    put_u16(image + 2 * WADC_REG_TIMEOUT, module->timeout_ms);
    copy_bytes(image + 2 * WADC_REG_POWER_SETPOINT, module->setpoint, sizeof module->setpoint);
    copy_bytes(image + 2 * WADC_REG_ARM_SEQUENCE, module->arming, sizeof module->arming);
    put_u16(image + 2 * WADC_REG_REPORT_FLAGS, module->flags);
    put_u16(image + 2 * WADC_REG_CLOCK, module->clock_ms);
    put_f32(image + 2 * WADC_REG_REPORT_POWER, module->power_pu);
    put_f32(image + 2 * WADC_REG_REPORT_REACTIVE, module->reactive_pu);
    put_f32(image + 2 * WADC_REG_MEASURED_POWER, module->measured_pu);
    put_f32(image + 2 * WADC_REG_AVAILABLE_POWER,
            least(module->available_pu, module->limits.power_pu));
    put_f32(image + 2 * WADC_REG_BASE_MVA, module->base_mva);
    put_u32(image + 2 * WADC_REG_SERIAL_NUMBER, (uint32_t)(module->serial_number >> 32));
    put_u32(image + 2 * WADC_REG_SERIAL_NUMBER + 4, (uint32_t)module->serial_number);
    put_u32(image + 2 * WADC_REG_LEASE_OWNER, module->owner);
    put_u16(image + 2 * WADC_REG_LEASE_TIMEOUT, module->lease_timeout_ms);
    put_f32(image + 2 * WADC_REG_LEASE_POWER, module->allowed.power_pu);
    put_f32(image + 2 * WADC_REG_LEASE_REACTIVE, module->allowed.reactive_pu);
    put_f32(image + 2 * WADC_REG_LEASE_RATE, module->allowed.rate_pu_per_s);
}

/* ---- Modbus. A span is an address and a count, as they stand in a request. ---- */

static int check_read(const uint8_t *span) {
    const size_t address = get_u16(span), count = get_u16(span + 2);
    if (count == 0 || count > MAX_READ) return ILLEGAL_VALUE;
    const int mapped = lies_in(address, count, 0, LOW_REGISTERS) || is_staging(address, count);
    return mapped ? ACCEPTED : ILLEGAL_ADDRESS;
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
    if (count == 0 || count > MAX_READ || span[4] != 2 * count || size != 5 + 2 * count)
        return ILLEGAL_VALUE;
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
