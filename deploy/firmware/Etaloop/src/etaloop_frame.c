#include "etaloop_frame.h"

#define CRC_START 0xFFFFFFFFUL
#define CRC_POLYNOMIAL 0xEDB88320UL
#define CRC_RESIDUE 0xDEBB20E3UL /* the register after any message and its own CRC */

/* Bit by bit, since a table would sit in an AVR's RAM. */
static uint32_t crc_add(uint32_t crc, uint8_t byte) {
  crc ^= byte;
  for (uint8_t bit = 0; bit < 8; bit++) {
    bool carry = crc & 1;
    crc >>= 1;
    if (carry) crc ^= CRC_POLYNOMIAL;
  }
  return crc;
}

static void keep(etaloop_reader *reader, uint8_t byte) {
  if (reader->length == sizeof reader->message) {
    reader->too_long = true;
    return;
  }
  reader->message[reader->length++] = byte;
  reader->crc = crc_add(reader->crc, byte);
}

static uint8_t finish(etaloop_reader *reader) {
  bool intact = reader->in_frame && !reader->too_long && reader->block_left == 0 &&
                reader->length > 4 && reader->crc == CRC_RESIDUE;
  bool bad = reader->in_frame && !intact;
  /* Two zeros lie between frames. Bad pieces with one zero between are parts of one frame. */
  if (bad && !reader->after_damage) reader->damaged++;
  reader->after_damage = bad;
  reader->in_frame = false;
  return intact ? (uint8_t)(reader->length - 4) : 0;
}

uint8_t etaloop_frame_read(etaloop_reader *reader, uint8_t byte) {
  if (byte == 0) return finish(reader);
  if (!reader->in_frame) {
    reader->in_frame = true;
    reader->too_long = false;
    reader->length = 0;
    reader->crc = CRC_START;
    reader->block_left = (uint8_t)(byte - 1);
  } else if (reader->block_left == 0) {
    keep(reader, 0); /* COBS's code 255, which stands for no zero, only occurs in frames too long */
    reader->block_left = (uint8_t)(byte - 1);
  } else {
    keep(reader, byte);
    reader->block_left--;
  }
  return 0;
}

void etaloop_frame_seal(uint8_t *frame, uint8_t length) {
  uint8_t *at = frame + ETALOOP_FRAME_HEAD;
  uint32_t crc = CRC_START;
  while (length--) crc = crc_add(crc, *at++);
  crc = ~crc;
  for (uint8_t i = 0; i < 4; i++, crc >>= 8) *at++ = (uint8_t)crc;
  *at = 0;

  /* COBS, backwards: each zero becomes the distance to the next one. */
  const uint8_t *next_zero = at;
  frame[0] = frame[1] = 0;
  while (--at > frame) {
    if (*at != 0) continue;
    *at = (uint8_t)(next_zero - at);
    next_zero = at;
  }
}
