// A stand-in for the cores that cannot be emulated here. The test describes each by these macros:
// REFERENCE (volts), BITS (of a reading, until the sketch sets them), SETS_BITS, PWM_RANGE, and Serial's class.
#pragma once
#include <stddef.h>
#include <stdint.h>

#define F(text) text
const uint8_t A0 = 14;

class Stream {
 public:
  virtual size_t write(const uint8_t *bytes, size_t count) = 0;
  virtual void flush() = 0;
  void begin(unsigned long) {}
  void println(const char *) {}
  int read();
};

class Uart : public Stream {
 public:
  size_t write(const uint8_t *bytes, size_t count) override;
  void flush() override;  // waits for the last stop bit
};

class Usb : public Stream {
 public:
  size_t write(const uint8_t *bytes, size_t count) override;  // holds them
  void flush() override;
  bool dtr() { return true; }
};

extern PORT Serial;

unsigned long micros();
int analogRead(uint8_t pin);
void analogWrite(uint8_t pin, int value);
#ifdef SETS_BITS
void analogReadResolution(int bits);
#endif
#ifdef ARDUINO_ARCH_ESP32
uint32_t analogReadMilliVolts(uint8_t pin);
#endif
#ifdef ARDUINO_ARCH_ESP8266
void analogWriteRange(uint32_t range);
#endif
