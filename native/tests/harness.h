/* Runs untrusted bytes through the real code, with VNFs written in C. The seeded tests and the
 * fuzz targets share these. */
#ifndef MC_HARNESS_H
#define MC_HARNESS_H

#include "middleclick.h"

/* The input is a byte of choices, then frames, each after a byte for its side and one for its
 * length. They go through every kind of stage. */
void harness_frames(const uint8_t *data, size_t len);
/* The input chooses a chain, and then describes the segments of one connection, 8 bytes each. */
void harness_segments(const uint8_t *data, size_t len);
/* The input chooses a chain on HTTP. Each step is then a byte for the sender, a mishap and a count,
 * and that many bytes or stock phrases. */
void harness_http(const uint8_t *data, size_t len);
/* The input is a capture file. What is read from it is written again, and must read back. */
void harness_capture(const uint8_t *data, size_t len);
/* The input is a byte of choices, and then the deeds of the traffic and of a hostile tenant. */
void harness_tenant(const uint8_t *data, size_t len);

#endif
