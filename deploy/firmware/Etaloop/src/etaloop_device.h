/* The device's side of etaloop's serial protocol. C99, no heap, no hardware. */
#ifndef ETALOOP_DEVICE_H
#define ETALOOP_DEVICE_H

#include "etaloop_frame.h"

#ifdef __cplusplus
extern "C" {
#endif

#define ETALOOP_MAX_CHANNELS 8 /* of inputs, and of outputs */

/* The board's own bounds on one input, whatever the host asks, and its value at power-up. */
typedef struct {
  float min, max, safe;
} etaloop_limits;

typedef struct {
  uint8_t inputs, outputs;
  const etaloop_limits *limits; /* one for each input */
  void (*read_outputs)(float *y);
  void (*write_inputs)(float *u); /* may change u to what the actuator really got */
  void (*send)(void *line, const uint8_t *bytes, uint8_t count);
  void *line;
} etaloop_rig;

typedef enum {
  ETALOOP_NO_SESSION, /* since power-up */
  ETALOOP_READY,      /* greeted; the first input starts the clock */
  ETALOOP_DRIVING,    /* the only state in which the input can be other than safe */
  ETALOOP_STOPPED,    /* still sampling */
  ETALOOP_TIMED_OUT   /* latched until the next hello */
} etaloop_state;

typedef struct {
  etaloop_rig rig;
  etaloop_state state;
  uint32_t period, timeout, next_edge, last_input; /* microseconds */
  bool first_edge_due;
  uint16_t k, input_k;
  uint8_t next_sequence, missed;
  float safe[ETALOOP_MAX_CHANNELS], wanted[ETALOOP_MAX_CHANNELS];
  etaloop_reader reader;
} etaloop_device;

/* Applies the safe input and tells the host that the board has started. Returns false, touching
   no actuator, unless both counts are 1 to ETALOOP_MAX_CHANNELS and min <= safe <= max. */
bool etaloop_device_start(etaloop_device *device, const etaloop_rig *rig);

/* Call as often as possible, with a free-running microsecond count (it may wrap) and the next
   byte received, or -1 if there is none. */
void etaloop_device_poll(etaloop_device *device, uint32_t now, int byte);

#ifdef __cplusplus
}
#endif
#endif
