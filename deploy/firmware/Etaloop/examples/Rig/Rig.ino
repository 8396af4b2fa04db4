// A rig for the etaloop daemon: an actuator on PWM pin 9 and a sensor on A0.
// Edit the two functions, and the limits and the count of outputs if yours differ.
#include <Etaloop.h>

// A row for each input: {min, max, safe}. The board keeps to these whatever the host asks.
const EtaloopLimits LIMITS[] = {{0.0, 1.0, 0.0}};
const uint8_t OUTPUTS = 1;

// Measure the plant's outputs, in any units.
void readOutputs(float y[]) {
  y[0] = analogRead(A0) * (5.0 / 1024);  // volts
}

// Drive the plant's inputs. If you round one, store the result in u: the daemon learns from that.
void writeInputs(float u[]) {
  int duty = u[0] * 255 + 0.5;
  analogWrite(9, duty);
  u[0] = duty * (1.0 / 255);
}

Etaloop rig;

void setup() {
  Serial.begin(115200);
  rig.begin(Serial, LIMITS, OUTPUTS, readOutputs, writeInputs);
}

void loop() {
  rig.poll();
}
