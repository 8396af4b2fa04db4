#include "Etaloop.h"

#if defined(ARDUINO_ARCH_AVR) && defined(__AVR__)
#include <avr/wdt.h>

// The watchdog stays on through its own reset, at 16 ms, so it is turned off before setup() runs.
static void __attribute__((naked, used, section(".init3"))) stopWatchdogAtBoot() {
  MCUSR &= ~_BV(WDRF);
  wdt_disable();
}

// If the sketch hangs while it drives the plant, say on a stuck I2C bus, the chip resets and so
// goes safe. Only while driving, since a Leonardo needs its watchdog to accept an upload.
void Etaloop::guardAgainstHangs() {
  bool driving = device_.state == ETALOOP_DRIVING;
  if (driving && guarded_) {
    wdt_reset();
  } else if (driving) {
    uint8_t step = 0;  // the watchdog waits 16 ms << step, up to 8 s
    while (step < 9 && (16000UL << step) < device_.timeout) step++;
    wdt_enable(step);
  } else if (guarded_) {
    wdt_disable();
  }
  guarded_ = driving;
}
#else
void Etaloop::guardAgainstHangs() {}
#endif

void Etaloop::send(void *line, const uint8_t *bytes, uint8_t count) {
  static_cast<Stream *>(line)->write(bytes, count);
}

void Etaloop::sendNow(void *line, const uint8_t *bytes, uint8_t count) {
  send(line, bytes, count);
  static_cast<Stream *>(line)->flush();
}

void Etaloop::start(const etaloop_rig &rig) {
  line_ = static_cast<Stream *>(rig.line);
  started_ = etaloop_device_start(&device_, &rig);
}

void Etaloop::poll() {
  if (started_) {
    etaloop_device_poll(&device_, micros(), line_->read());
    guardAgainstHangs();
  } else if (line_ && line_->read() == 0) {
    // The daemon quotes this to the user.
    line_->println(F("Etaloop.begin needs 1 to 8 outputs, and min <= safe <= max"));
  }
}
