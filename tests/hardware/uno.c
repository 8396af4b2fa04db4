/* An Arduino Uno, Nano or Mega on simavr, as a library for uno.py: the UART, the ADC's A0 and the PWM on pin 9. */
#include <avr_adc.h>
#include <avr_uart.h>
#include <sim_avr.h>
#include <sim_elf.h>
#include <stdlib.h>
#include <string.h>

enum { DDRB = 0x24, PORTB = 0x25, TCCR1A = 0x80, OCR1AL = 0x88, UCSR0A = 0xC0, UBRR0L = 0xC4, UBRR0H };
enum { DDRH = 0x101, PORTH = 0x102, TCCR2A = 0xB0, OCR2B = 0xB4, MCUSR = 0x54, EXTRF = 1 << 1 };
enum { U2X0 = 1 << 1, BITS_PER_BYTE = 10, QUEUE = 4096 };

typedef struct {
  unsigned direction, port, pin_mask, timer, timer_mask, compare;
} pwm_pin;

static const pwm_pin UNO_PIN_9 = {DDRB, PORTB, 1 << 1, TCCR1A, 1 << 7, OCR1AL};
static const pwm_pin MEGA_PIN_9 = {DDRH, PORTH, 1 << 6, TCCR2A, 1 << 5, OCR2B};

typedef struct {
  const pwm_pin *pin;
  avr_t *avr;
  avr_uart_t *uart;
  uint8_t incoming[QUEUE], outgoing[QUEUE];
  uint64_t arrival[QUEUE]; /* when each outgoing byte's stop bit ends */
  unsigned in_head, in_tail, out_head, out_tail;
  uint64_t next_incoming, line_free, last_conversion;
  unsigned lowest_stack;
} uno;

static unsigned cycles_per_bit(const uno *board) {
  const uint8_t *data = board->avr->data;
  return (data[UBRR0H] * 256u + data[UBRR0L] + 1) * (data[UCSR0A] & U2X0 ? 8 : 16);
}

static void on_byte_sent(avr_irq_t *irq, uint32_t byte, void *param) {
  (void)irq;
  uno *board = param;
  if (board->line_free < board->avr->cycle) board->line_free = board->avr->cycle;
  board->line_free += BITS_PER_BYTE * cycles_per_bit(board);
  board->arrival[board->out_tail % QUEUE] = board->line_free;
  board->outgoing[board->out_tail++ % QUEUE] = (uint8_t)byte;
}

static void on_conversion(avr_irq_t *irq, uint32_t value, void *param) {
  (void)irq, (void)value;
  uno *board = param;
  board->last_conversion = board->avr->cycle;
}

static void say_nothing(avr_t *avr, const int level, const char *format, va_list arguments) {
  (void)avr, (void)level, (void)format, (void)arguments;
}

uno *uno_new(const char *elf, const char *chip) {
  avr_global_logger_set(say_nothing);
  elf_firmware_t firmware = {0};
  if (elf_read_firmware(elf, &firmware)) return NULL;
  uno *board = calloc(1, sizeof *board);
  avr_t *avr = board->avr = avr_make_mcu_by_name(chip);
  board->pin = strcmp(chip, "atmega2560") ? &UNO_PIN_9 : &MEGA_PIN_9;
  avr_init(avr);
  avr_load_firmware(avr, &firmware);
  avr->frequency = 16000000;
  avr->vcc = avr->avcc = avr->aref = 5000;
  board->lowest_stack = avr->ramend;
  for (avr_io_t *io = avr->io_port; io; io = io->next)
    if (!strcmp(io->kind, "uart") && ((avr_uart_t *)io)->name == '0') board->uart = (avr_uart_t *)io;
  board->uart->flags = 0; /* neither sleep nor print */
  avr_irq_register_notify(board->uart->io.irq + UART_IRQ_OUTPUT, on_byte_sent, board);
  avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_OUT_TRIGGER), on_conversion, board);
  return board;
}

/* Every later reset starts there. */
void uno_add_bootloader(uno *board, unsigned address, const uint8_t *code, unsigned size) {
  memcpy(board->avr->flash + address, code, size);
  board->avr->codeend = board->avr->flashend;
  board->avr->reset_pc = address;
}

int uno_in_bootloader(const uno *board) { return board->avr->reset_pc && board->avr->pc >= board->avr->reset_pc; }

/* Returns 0 if the chip has crashed. */
int uno_run(uno *board, uint64_t cycles, unsigned millivolts) {
  avr_t *avr = board->avr;
  avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_ADC0), millivolts);
  /* simavr counts a parity bit that is not there. */
  board->uart->cycles_per_byte = BITS_PER_BYTE * cycles_per_bit(board);
  for (uint64_t end = avr->cycle + cycles; avr->cycle < end;) {
    if (board->in_head != board->in_tail && avr->cycle >= board->next_incoming) {
      avr_raise_irq(board->uart->io.irq + UART_IRQ_INPUT, board->incoming[board->in_head++ % QUEUE]);
      board->next_incoming = avr->cycle + board->uart->cycles_per_byte;
    }
    int state = avr_run(avr);
    if (state == cpu_Done || state == cpu_Crashed) return 0;
    /* With interrupts off, the stack pointer may be half written. */
    unsigned stack = avr->data[R_SPH] * 256u + avr->data[R_SPL];
    if (stack < board->lowest_stack && (avr->sreg[S_I] || avr->interrupts.running_ptr)) board->lowest_stack = stack;
  }
  return 1;
}

void uno_write(uno *board, const uint8_t *bytes, unsigned count) {
  while (count-- && board->in_tail - board->in_head < QUEUE) board->incoming[board->in_tail++ % QUEUE] = *bytes++;
}

unsigned uno_read(uno *board, uint8_t *bytes, unsigned room) {
  unsigned count = 0;
  while (count < room && board->out_head != board->out_tail &&
         board->arrival[board->out_head % QUEUE] <= board->avr->cycle)
    bytes[count++] = board->outgoing[board->out_head++ % QUEUE];
  return count;
}

/* Pin 9's duty in 255ths, or -1 while nothing drives it. */
int uno_duty(const uno *board) {
  const uint8_t *data = board->avr->data;
  const pwm_pin *pin = board->pin;
  if (!(data[pin->direction] & pin->pin_mask)) return -1;
  return data[pin->timer] & pin->timer_mask ? data[pin->compare] : data[pin->port] & pin->pin_mask ? 255 : 0;
}

/* By the reset pin, as the button and the port's DTR do it. */
void uno_reset(uno *board) {
  avr_reset(board->avr);
  board->avr->data[MCUSR] = EXTRF;
}

unsigned uno_baud(const uno *board) { return board->avr->frequency / cycles_per_bit(board); }
unsigned uno_stack_used(const uno *board) { return board->avr->ramend - board->lowest_stack; }
uint64_t uno_cycle(const uno *board) { return board->avr->cycle; }
uint64_t uno_last_conversion(const uno *board) { return board->last_conversion; }
