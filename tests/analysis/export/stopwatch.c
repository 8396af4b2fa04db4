/* Runs a program on simavr's ATmega328P until it sleeps. Prints each byte that it writes to GPIOR0, with the
 * cycle and the lowest that the stack has been. */
#include <sim_avr.h>
#include <sim_elf.h>
#include <stdio.h>

enum { GPIOR0 = 0x3E };
static unsigned lowest_stack = 0xFFFF;

static void on_write(avr_t *avr, avr_io_addr_t address, uint8_t byte, void *param) {
  (void)address, (void)param;
  fprintf(stderr, "%u %llu %u\n", byte, (unsigned long long)avr->cycle, avr->ramend - lowest_stack);
}

int main(int count, char **arguments) {
  static elf_firmware_t firmware;
  if (count != 2 || elf_read_firmware(arguments[1], &firmware)) return 1;
  avr_t *avr = avr_make_mcu_by_name("atmega328p");
  avr_init(avr);
  avr_load_firmware(avr, &firmware);
  avr_register_io_write(avr, GPIOR0, on_write, NULL);
  while (avr_run(avr) == cpu_Running) {
    /* With interrupts off, the pointer may be half written. */
    unsigned stack = avr->data[R_SPL] | avr->data[R_SPH] << 8;
    if (avr->sreg[S_I] && stack < lowest_stack) lowest_stack = stack;
  }
  return avr->state != cpu_Done;
}
