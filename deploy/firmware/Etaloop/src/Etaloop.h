// Connects a rig to the etaloop daemon over a serial port. Start from examples/Rig.
#ifndef ETALOOP_H
#define ETALOOP_H

#include <Arduino.h>

#include "etaloop_device.h"

typedef etaloop_limits EtaloopLimits;  // {min, max, safe}

class Etaloop {
 public:
  // Applies the safe input. `limits` has a row for each input, and must outlive this object.
  template <class Port, size_t inputs>
  void begin(Port &line, const EtaloopLimits (&limits)[inputs], uint8_t outputs,
             void (*readOutputs)(float y[]), void (*writeInputs)(float u[])) {
    static_assert(inputs <= ETALOOP_MAX_CHANNELS, "Etaloop takes at most 8 inputs");
    Stream *stream = &line;
    start({inputs, outputs, limits, readOutputs, writeInputs, isUsb(&line, 0) ? sendNow : send, stream});
  }

  // Call from loop(), with nothing slow beside it: samples are taken in here.
  void poll();

 private:
  static void send(void *line, const uint8_t *bytes, uint8_t count);
  static void sendNow(void *line, const uint8_t *bytes, uint8_t count);

  // USB may hold a short packet back, for 5 ms on a Teensy 3, unless it is flushed. To flush a UART
  // would wait out the whole frame. Only USB ports have dtr(); those without it send unasked.
  template <class Port>
  static auto isUsb(Port *port, int) -> decltype((void)port->dtr(), true) {
    return true;
  }
  static bool isUsb(Stream *port, long) {
#ifdef TEENSYDUINO
    return port == &Serial;  // even if it is handed over as a mere Stream
#else
    return (void)port, false;
#endif
  }

  void start(const etaloop_rig &rig);
  void guardAgainstHangs();

  etaloop_device device_ = {};
  Stream *line_ = nullptr;
  bool started_ = false;
  bool guarded_ = false;
};

#endif
