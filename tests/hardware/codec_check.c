/* The C codec as a filter. "seal": each input is a length byte and a message; out come the frames.
   "read": in goes a stream; out come each message in hex, then the count of damaged frames. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "etaloop_frame.h"

static int seal_messages(void) {
  for (int length; (length = getchar()) != EOF;) {
    size_t size = (size_t)length + ETALOOP_FRAME_OVERHEAD;
    uint8_t *frame = malloc(size); /* exactly, so that the sanitizer sees one byte too many */
    if (fread(frame + ETALOOP_FRAME_HEAD, 1, (size_t)length, stdin) != (size_t)length) return 1;
    etaloop_frame_seal(frame, (uint8_t)length);
    fwrite(frame, 1, size, stdout);
    free(frame);
  }
  return 0;
}

static int read_stream(void) {
  etaloop_reader reader = {0};
  unsigned long damaged = 0;
  for (int byte; (byte = getchar()) != EOF;) {
    uint8_t before = reader.damaged, length = etaloop_frame_read(&reader, (uint8_t)byte);
    damaged += (uint8_t)(reader.damaged - before);
    for (uint8_t i = 0; i < length; i++) printf("%02x", reader.message[i]);
    if (length) putchar('\n');
  }
  printf("%lu\n", damaged);
  return 0;
}

int main(int argc, char **argv) {
  return argc == 2 && !strcmp(argv[1], "seal") ? seal_messages() : read_stream();
}
