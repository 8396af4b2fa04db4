// A rig for the etaloop daemon: an actuator on PWM pin 9 (4 on an ESP) and a sensor on A0.
// Edit the two functions, and the limits and the count of outputs if yours differ.
#include <Etaloop.h>

// A row for each input: {min, max, safe}. The board keeps to these whatever the host asks.
const EtaloopLimits LIMITS[] = {{0.0, 1.0, 0.0}};
const uint8_t OUTPUTS = 1;

#if defined(ARDUINO_ARCH_ESP32) || defined(ARDUINO_ARCH_ESP8266)
const uint8_t ACTUATOR = 4;  // pin 9 serves the flash chip there, or chooses how to boot
#else
const uint8_t ACTUATOR = 9;
#endif

// The ADC's reference, and its bits. Correct the first if your board differs, or if you use AREF.
#if defined(__AVR__) && F_CPU <= 8000000L  // Pro Mini and Pro Micro at 3.3 V, Feather 32u4
#define REFERENCE_VOLTS 3.3
#define READING_BITS 10
#elif defined(__AVR__)  // Uno, Nano, Mega, Leonardo, Nano Every
#define REFERENCE_VOLTS 5.0
#define READING_BITS 10
#elif defined(ARDUINO_ARCH_ESP8266)  // with the divider of a NodeMCU or a D1; a bare module has 1.0
#define REFERENCE_VOLTS 3.3
#define READING_BITS 10
#elif defined(ARDUINO_ARCH_RENESAS_UNO) || defined(ARDUINO_UNOR4_MINIMA) || defined(ARDUINO_UNOR4_WIFI)
#define REFERENCE_VOLTS 5.0
#define READING_BITS 12
#else  // SAMD, RP2040, Due, Teensy, STM32
#define REFERENCE_VOLTS 3.3
#define READING_BITS 12
#endif

float readVolts(uint8_t pin) {
#ifdef ARDUINO_ARCH_ESP32
  return analogReadMilliVolts(pin) * 0.001;  // its range differs from chip to chip, and this is calibrated
#else
  return analogRead(pin) * (REFERENCE_VOLTS / (1 << READING_BITS));
#endif
}

// Measure the plant's outputs, in any units.
void readOutputs(float y[]) {
  y[0] = readVolts(A0);
}

// Drive the plant's inputs. If you round one, store the result in u: the daemon learns from that.
void writeInputs(float u[]) {
  int duty = u[0] * 255 + 0.5;
  analogWrite(ACTUATOR, duty);
  u[0] = duty * (1.0 / 255);
}

Etaloop rig;

void setup() {
#if READING_BITS > 10
  analogReadResolution(READING_BITS);
#endif
#ifdef ARDUINO_ARCH_ESP8266
  analogWriteRange(255);  // as every other core has it; this one had 1023 before its version 3
#endif
  Serial.begin(115200);
  rig.begin(Serial, LIMITS, OUTPUTS, readOutputs, writeInputs);
}

void loop() {
  rig.poll();
}
