/* The pcap and pcapng file formats, without the I/O.
 *
 * One mc_capture reads a file and writes its counterpart: the output has the input's format, byte
 * order and interfaces, so whatever the chain leaves alone can be copied as it is. */
#ifndef MC_CAPTURE_H
#define MC_CAPTURE_H

#include "io/error.h"
#include "wire/packet.h"

#define MC_RECORD_LIMIT ((size_t)16 << 20)
#define MC_INTERFACE_LIMIT 65536

typedef struct {
    uint16_t link;
    bool has_fcs; /* its frames end in an Ethernet frame check sequence */
    uint32_t snap;
    uint64_t per_second; /* ticks of its clock */
    int64_t epoch;       /* seconds to add */
} mc_interface;

typedef struct {
    enum { MC_FORMAT_UNKNOWN, MC_FORMAT_PCAP, MC_FORMAT_PCAPNG } format;
    bool swapped;
    bool widen; /* set by the owner: raise snap lengths, for frames that may grow */
    uint32_t record_header;
    mc_bytes interfaces;
    int64_t time; /* of the latest packet */
} mc_capture;

typedef enum { MC_RECORD_PACKET, MC_RECORD_OTHER, MC_RECORD_PARTIAL, MC_RECORD_BAD } mc_record;

/* True if the next record, at `data`, changes how packets are written: write the earlier first. */
bool mc_capture_at_border(const mc_capture *c, const uint8_t *data, size_t len);
/* Reads the record at `data`, and gives its `size`: for a partial one, the least that is needed.
 * A packet's frame points into `data`. Another record is to be copied, and may have been patched.
 */
mc_record mc_capture_read(mc_capture *c, uint8_t *data, size_t len, size_t *size, mc_frame *frame,
                          mc_error *error);
/* Appends a packet record. False without memory, or if no interface has the frame's link type. */
bool mc_capture_write(const mc_capture *c, const mc_frame *frame, mc_bytes *out);
void mc_capture_free(mc_capture *c);

#endif
