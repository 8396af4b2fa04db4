#include "etaloop_device.h"

#include <math.h>
#include <string.h>

enum { VERSION = 1 };
enum { QUERY = 0x01, HELLO, INPUT, STOP, PROBE };
enum { IDENTITY = 0x81, WELCOME, SAMPLE, FAULT, ECHO };
enum { FAULT_NO_SESSION = 1, FAULT_TIMED_OUT, FAULT_BAD_HELLO, FAULT_BAD_TIMING, FAULT_BAD_SAFE_INPUT };
enum { HELLO_HEAD = 10, INPUT_HEAD = 4, SAMPLE_HEAD = 7, IDENTITY_SIZE = 9 }; /* bytes */

/* Seconds. Every interval stays below half the range of the microsecond count. */
#define SHORTEST_PERIOD 1e-4f
#define LONGEST_PERIOD 1000.0f
#define LONGEST_TIMEOUT 2000.0f

static uint16_t get_u16(const uint8_t *at) { return (uint16_t)(at[0] | (uint16_t)at[1] << 8); }

static float get_float(const uint8_t *at) {
  uint32_t bits = get_u16(at) | (uint32_t)get_u16(at + 2) << 16;
  float value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

static uint8_t *put_u16(uint8_t *at, uint16_t value) {
  *at++ = (uint8_t)value;
  *at++ = (uint8_t)(value >> 8);
  return at;
}

static uint8_t *put_floats(uint8_t *at, const float *values, uint8_t count) {
  while (count--) {
    uint32_t bits;
    memcpy(&bits, values++, sizeof bits);
    at = put_u16(put_u16(at, (uint16_t)bits), (uint16_t)(bits >> 16));
  }
  return at;
}

static void send(const etaloop_device *device, uint8_t *frame, const uint8_t *message_end) {
  uint8_t length = (uint8_t)(message_end - frame - ETALOOP_FRAME_HEAD);
  etaloop_frame_seal(frame, length);
  device->rig.send(device->rig.line, frame, (uint8_t)(length + ETALOOP_FRAME_OVERHEAD));
}

static void send_fault(const etaloop_device *device, uint8_t code) {
  uint8_t frame[2 + ETALOOP_FRAME_OVERHEAD], *at = frame + ETALOOP_FRAME_HEAD;
  *at++ = FAULT;
  *at++ = code;
  send(device, frame, at);
}

static void send_identity(const etaloop_device *device, uint8_t kind, float period) {
  uint8_t frame[IDENTITY_SIZE + ETALOOP_FRAME_OVERHEAD], *at = frame + ETALOOP_FRAME_HEAD;
  *at++ = kind;
  *at++ = VERSION;
  *at++ = device->rig.inputs;
  *at++ = device->rig.outputs;
  *at++ = 1; /* the clock is ours */
  send(device, frame, put_floats(at, &period, 1));
}

/* Reads y before it writes u, so that y(k) cannot depend on u(k). An echo writes nothing. */
static void sample(etaloop_device *device, uint8_t kind, uint16_t k) {
  float y[ETALOOP_MAX_CHANNELS], u[ETALOOP_MAX_CHANNELS];
  for (uint8_t i = 0; i < device->rig.outputs; i++) y[i] = NAN; /* one left unread faults the host */
  memcpy(u, device->wanted, sizeof u);
  device->rig.read_outputs(y);
  if (kind == SAMPLE) device->rig.write_inputs(u);

  uint8_t frame[SAMPLE_HEAD + 8 * ETALOOP_MAX_CHANNELS + ETALOOP_FRAME_OVERHEAD];
  uint8_t *at = frame + ETALOOP_FRAME_HEAD;
  *at++ = kind;
  at = put_u16(put_u16(at, k), device->input_k);
  *at++ = device->reader.damaged;
  *at++ = device->missed;
  send(device, frame, put_floats(put_floats(at, y, device->rig.outputs), u, device->rig.inputs));
}

static void go_safe(etaloop_device *device) {
  float u[ETALOOP_MAX_CHANNELS];
  memcpy(device->wanted, device->safe, sizeof u);
  memcpy(u, device->safe, sizeof u);
  device->rig.write_inputs(u);
}

static bool is_sampling(const etaloop_device *device) {
  return device->state == ETALOOP_DRIVING || device->state == ETALOOP_STOPPED;
}

static bool is_within(const etaloop_limits *limits, float value) {
  return value >= limits->min && value <= limits->max; /* false for NaN */
}

static uint32_t microseconds(float seconds) { return (uint32_t)(seconds * 1e6f + 0.5f); }

/* Returns the fault that refuses the hello, or 0. */
static uint8_t accept_hello(etaloop_device *device, const uint8_t *message, uint8_t length) {
  const etaloop_rig *rig = &device->rig;
  if (length != HELLO_HEAD + 4 * rig->inputs || message[1] != VERSION) return FAULT_BAD_HELLO;
  float period = get_float(message + 2), timeout = get_float(message + 6);
  if (!(period >= SHORTEST_PERIOD && period <= LONGEST_PERIOD && timeout > period)) return FAULT_BAD_TIMING;
  float safe[ETALOOP_MAX_CHANNELS] = {0};
  for (uint8_t i = 0; i < rig->inputs; i++) {
    safe[i] = get_float(message + HELLO_HEAD + 4 * i);
    if (!is_within(&rig->limits[i], safe[i])) return FAULT_BAD_SAFE_INPUT;
  }
  memcpy(device->safe, safe, sizeof safe);
  device->period = microseconds(period);
  device->timeout = microseconds(timeout < LONGEST_TIMEOUT ? timeout : LONGEST_TIMEOUT);
  device->next_sequence = device->missed = 0;
  return 0;
}

static void on_hello(etaloop_device *device, const uint8_t *message, uint8_t length) {
  if (device->state == ETALOOP_DRIVING) go_safe(device); /* the host that drove it is gone */
  uint8_t fault = accept_hello(device, message, length);
  device->state = fault ? ETALOOP_NO_SESSION : ETALOOP_READY;
  if (fault) {
    send_fault(device, fault);
  } else {
    send_identity(device, WELCOME, (float)device->period * 1e-6f);
  }
}

static void on_input(etaloop_device *device, const uint8_t *message, uint32_t now) {
  if (device->state == ETALOOP_NO_SESSION || device->state == ETALOOP_TIMED_OUT) {
    send_fault(device, device->state == ETALOOP_TIMED_OUT ? FAULT_TIMED_OUT : FAULT_NO_SESSION);
    return;
  }
  device->missed = (uint8_t)(device->missed + message[1] - device->next_sequence);
  device->next_sequence = (uint8_t)(message[1] + 1);
  device->input_k = get_u16(message + 2);
  for (uint8_t i = 0; i < device->rig.inputs; i++) {
    const etaloop_limits *limits = &device->rig.limits[i];
    float u = get_float(message + INPUT_HEAD + 4 * i);
    if (!isfinite(u)) u = device->safe[i];
    device->wanted[i] = u < limits->min ? limits->min : u > limits->max ? limits->max : u;
  }
  if (device->state == ETALOOP_READY) {
    device->k = device->input_k;
    device->first_edge_due = true;
  }
  device->state = ETALOOP_DRIVING;
  device->last_input = now;
}

static void on_message(etaloop_device *device, const uint8_t *message, uint8_t length, uint32_t now) {
  bool is_input_sized = length == INPUT_HEAD + 4 * device->rig.inputs;
  switch (message[0]) {
    case QUERY:
      send_identity(device, IDENTITY, 0.0f);
      break;
    case HELLO:
      on_hello(device, message, length);
      break;
    case INPUT:
      if (is_input_sized) on_input(device, message, now);
      break;
    case STOP:
      go_safe(device);
      if (device->state == ETALOOP_DRIVING) device->state = ETALOOP_STOPPED;
      break;
    case PROBE:
      if (is_input_sized && !is_sampling(device)) sample(device, ECHO, get_u16(message + 2));
      break;
    default:
      break;
  }
}

static void keep_time(etaloop_device *device, uint32_t now) {
  if (now - device->last_input >= device->timeout) {
    if (device->state == ETALOOP_STOPPED) {
      device->state = ETALOOP_READY;
      return;
    }
    go_safe(device);
    device->state = ETALOOP_TIMED_OUT;
    send_fault(device, FAULT_TIMED_OUT);
    return;
  }
  if (device->first_edge_due) device->next_edge = now;
  device->first_edge_due = false;
  uint32_t late = now - device->next_edge;
  if (late > INT32_MAX) return; /* the edge is still to come */
  if (late >= device->period) { /* edges that were missed are skipped, and show as lost samples */
    uint32_t skipped = late / device->period;
    device->k = (uint16_t)(device->k + skipped);
    device->next_edge += skipped * device->period;
  }
  device->next_edge += device->period;
  sample(device, SAMPLE, device->k++);
}

bool etaloop_device_start(etaloop_device *device, const etaloop_rig *rig) {
  memset(device, 0, sizeof *device);
  if (rig->inputs < 1 || rig->inputs > ETALOOP_MAX_CHANNELS) return false;
  if (rig->outputs < 1 || rig->outputs > ETALOOP_MAX_CHANNELS) return false;
  for (uint8_t i = 0; i < rig->inputs; i++) {
    device->safe[i] = rig->limits[i].safe;
    if (!is_within(&rig->limits[i], device->safe[i])) return false;
  }
  device->rig = *rig;
  go_safe(device);
  send_fault(device, FAULT_NO_SESSION);
  return true;
}

void etaloop_device_poll(etaloop_device *device, uint32_t now, int byte) {
  if (device->rig.inputs == 0) return; /* it did not start */
  if (is_sampling(device)) keep_time(device, now);
  if (byte < 0) return;
  uint8_t length = etaloop_frame_read(&device->reader, (uint8_t)byte);
  if (length) on_message(device, device->reader.message, length, now);
}
