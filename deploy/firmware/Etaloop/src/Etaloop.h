// Connects a rig to the etaloop daemon over a serial port. Start from examples/Rig.
#ifndef ETALOOP_H
#define ETALOOP_H

#include <Arduino.h>

#include "etaloop_device.h"

typedef etaloop_limits EtaloopLimits;  // {min, max, safe}

class Etaloop {
 public:
  // Applies the safe input. `limits` has a row for each input, and must outlive this object.
  template <size_t inputs>
  void begin(Stream &line, const EtaloopLimits (&limits)[inputs], uint8_t outputs,
             void (*readOutputs)(float y[]), void (*writeInputs)(float u[])) {
    static_assert(inputs <= ETALOOP_MAX_CHANNELS, "Etaloop takes at most 8 inputs");
    start({inputs, outputs, limits, readOutputs, writeInputs, send, &line});
  }

  // Call from loop(), with nothing slow beside it: samples are taken in here.
  void poll();

 private:
  static void send(void *line, const uint8_t *bytes, uint8_t count);
  void start(const etaloop_rig &rig);
  void guardAgainstHangs();

  etaloop_device device_ = {};
  Stream *line_ = nullptr;
  bool started_ = false;
  bool guarded_ = false;
};

#endif
