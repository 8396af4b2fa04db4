// Runs SKETCH with argv[1] volts on A0 and the host's bytes on standard input, while no time passes.
// Prints a line for each event: "pwm PIN SHARE", "sent BYTES", or "waited".
#include <Arduino.h>
#include <stdio.h>
#include <stdlib.h>

#include SKETCH

PORT Serial;
static double volts, pwmRange = PWM_RANGE;
static int bits = BITS;
static uint8_t held[256];
static size_t heldCount;

static void sent(const uint8_t *bytes, size_t count) {
  printf("sent ");
  while (count--) printf("%02x", *bytes++);
  printf("\n");
}

int Stream::read() { return getchar(); }
size_t Uart::write(const uint8_t *bytes, size_t count) { return sent(bytes, count), count; }
void Uart::flush() { printf("waited\n"); }
void Usb::flush() { sent(held, heldCount), heldCount = 0; }
size_t Usb::write(const uint8_t *bytes, size_t count) {
  for (size_t i = 0; i < count; i++) held[heldCount++] = bytes[i];
  return count;
}

unsigned long micros() { return 0; }
int analogRead(uint8_t) { return volts / REFERENCE * (1 << bits); }
uint32_t analogReadMilliVolts(uint8_t) { return 1000 * volts; }
void analogReadResolution(int wanted) { bits = wanted; }
void analogWriteRange(uint32_t range) { pwmRange = range; }
void analogWrite(uint8_t pin, int value) { printf("pwm %d %f\n", pin, value / pwmRange); }

int main(int, char **argv) {
  volts = atof(argv[1]);
  setup();
  while (!feof(stdin)) loop();
}
