/* Framing on a serial line: 00, COBS(message, CRC-32), 00. C99, no heap. */
#ifndef ETALOOP_FRAME_H
#define ETALOOP_FRAME_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The longest message that the reader takes, at most 249. 42 bytes is a hello for 8 inputs. */
#ifndef ETALOOP_MAX_RECEIVED
#define ETALOOP_MAX_RECEIVED 42
#endif

#define ETALOOP_FRAME_HEAD 2     /* bytes of a frame that come before its message */
#define ETALOOP_FRAME_OVERHEAD 7 /* bytes of a frame that are not its message */

/* All zeros is a reader that has seen nothing. */
typedef struct {
  uint32_t crc;
  uint8_t length;
  uint8_t block_left; /* bytes until the next COBS code */
  bool in_frame;
  bool too_long;
  bool after_damage;
  uint8_t damaged; /* frames rejected, modulo 256 */
  uint8_t message[ETALOOP_MAX_RECEIVED + 4];
} etaloop_reader;

/* Takes one byte, in bounded time. If it completes an intact frame, returns the length of
   reader->message, which holds until the next call. Otherwise returns 0. */
uint8_t etaloop_frame_read(etaloop_reader *reader, uint8_t byte);

/* Builds a frame in place around the `length` bytes (1 to 249) at frame + ETALOOP_FRAME_HEAD.
   The frame takes length + ETALOOP_FRAME_OVERHEAD bytes. */
void etaloop_frame_seal(uint8_t *frame, uint8_t length);

#ifdef __cplusplus
}
#endif
#endif
