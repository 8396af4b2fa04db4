/* The portable core on a scripted line. Each input line is "TIME BYTES", the bytes in hex or "-".
   Each output line is "TIME u U1 U2" for a write to the actuators, or "TIME sent BYTES". */
#include <inttypes.h>
#include <stdio.h>

#include "etaloop_device.h"

static const etaloop_limits LIMITS[] = {{-1.0f, 2.0f, 0.25f}, {10.0f, 20.0f, 10.0f}};
static uint64_t now;

static void read_outputs(float *y) { y[0] = 1.5f, y[1] = -2.0f; /* and the third is forgotten */ }

static void write_inputs(float *u) { printf("%" PRIu64 " u %.9g %.9g\n", now, u[0], u[1]); }

static void send(void *line, const uint8_t *bytes, uint8_t count) {
  fprintf(line, "%" PRIu64 " sent ", now);
  while (count--) fprintf(line, "%02x", *bytes++);
  fputc('\n', line);
}

int main(void) {
  etaloop_device device;
  etaloop_rig rig = {2, 3, LIMITS, read_outputs, write_inputs, send, stdout};
  if (!etaloop_device_start(&device, &rig)) return 1;
  for (char hex[1024]; scanf("%" SCNu64 " %1023s", &now, hex) == 2;) {
    unsigned byte;
    for (const char *at = hex; *at != '-' && sscanf(at, "%2x", &byte) == 1; at += 2)
      etaloop_device_poll(&device, (uint32_t)now, (int)byte);
    etaloop_device_poll(&device, (uint32_t)now, -1);
  }
  return 0;
}
