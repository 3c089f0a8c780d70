/* The engine's boundary: all that Python sees. cffi reads this file, so below the includes it
 * holds plain declarations only.
 *
 * The folders beside it, each built on the ones before:
 *
 *   store     buffers, queues, maps and timers that know nothing of packets
 *   wire      header formats and checksums
 *   match     search for literals and regular expressions
 *   classify  the one classifier for all filters of a chain
 *   flow      the flow table and its control blocks (FCBs)
 *   engine    takes batches of frames and the time, and runs the stages
 *   stream    stacks of stream VNFs, and what each of them holds back
 *   http      a layer in the streams of a TCP connection
 *   ip, tcp   the stream contexts, as stages
 *   vnf       packet VNFs as stages, through the public interface in `include`
 *   ring      two buffers that a master shares with a process that it does not trust
 *   tenant    a stage whose VNFs are in such processes, and the driver that runs there
 *   io        the drivers for captures and for memory
 *   live      the driver for network interfaces
 *   sim       one more driver: model endpoints on a faulty network
 *   python    a module of its own: the mc_host that runs Python VNFs
 *   vnfs      a library of its own: the native VNFs
 *
 * Only io, live, ring and tenant do I/O or read a clock. Times are nanoseconds since 1970.
 * Arguments are copied or used during the call unless a comment says otherwise. An engine belongs
 * to one thread.
 */
#ifndef MIDDLECLICK_H
#define MIDDLECLICK_H

#include "include/middleclick_vnf.h"

#ifdef MC_FOR_CFFI /* what Python needs of that header */
typedef... mc_vnf_class;
typedef... mc_call;
typedef... mc_value;
#endif

typedef struct mc_engine mc_engine;
typedef struct mc_flow mc_flow;
typedef struct mc_layer mc_layer;
typedef struct mc_patterns mc_patterns;
typedef struct mc_reader mc_reader;

typedef struct {
    int code;    /* errno, or 0 */
    bool output; /* the fault is on the writing side */
    bool target; /* or with the interface that a replay sends on */
    char text[200];
} mc_error;

/* ---- Patterns ---- */

#define MC_LOOKBEHIND 32

typedef struct {
    const char *pattern; /* for PCRE2; it never matches nothing */
    size_t lookbehind;   /* how far it looks before its start: up to MC_LOOKBEHIND */
} mc_expression;

/* `text` is the literals, none empty, back to back. NULL on failure. */
mc_patterns *mc_patterns_new(const uint8_t *text, const size_t *lens, size_t count,
                             const mc_expression *expressions, size_t expression_count,
                             mc_error *error);
void mc_patterns_free(mc_patterns *set);

/* ---- The classifier ----
 *
 * Every filter is a decision diagram over the same ordered list of fields. The classifier's answer
 * is a word of bits: in each group of rules, the first rule that holds adds its `bits`. */

typedef enum {
    MC_FIELD_ETHERTYPE, /* after any VLAN tags */
    MC_FIELD_PROTOCOL,  /* after any IPv6 extension headers */
    MC_FIELD_LATER_FRAGMENT,
    MC_FIELD_VLAN, /* 1 + the id of tag number `offset`, or 0 */
    MC_FIELD_LENGTH,
    MC_FIELD_NETWORK, /* this and the next two: bytes at `offset` in that header */
    MC_FIELD_TRANSPORT,
    MC_FIELD_ETHERNET,
} mc_field_kind;

typedef struct {
    mc_field_kind kind;
    uint32_t offset, size, mask;
} mc_field;

/* A field's value is below 2**32, or exactly that where the packet does not have the field. */
typedef struct {
    uint64_t last; /* the edge takes values above the previous edge's, up to this */
    uint32_t node;
} mc_edge;

/* Nodes 0 and 1 are "no" and "yes". Edges lead to nodes on later fields. */
typedef struct {
    uint32_t field, first_edge, edge_count;
} mc_node;

typedef struct {
    uint32_t node, group; /* the rules of a group are listed together */
    uint64_t bits;
} mc_rule;

typedef struct {
    const mc_field *fields;
    const mc_node *nodes;
    const mc_edge *edges;
    const mc_rule *rules;
    size_t field_count, node_count, edge_count, rule_count;
} mc_rules;

/* ---- Calls into Python ----
 *
 * `start` and `resume` run a stream VNF until it next awaits, and return what it awaits: an
 * mc_want in the low three bits, and above them a count, or the address of an mc_patterns that
 * stays alive until the next call for that reader. */

typedef enum {
    MC_WANT_FAILED, /* it raised */
    MC_WANT_NOTHING,
    MC_WANT_CLOSE,
    MC_WANT_ANY,
    MC_WANT_COUNT,
    MC_WANT_MATCH,
    MC_WANT_UNTIL,
} mc_want;

typedef enum {
    MC_NOTICE_GAP,        /* `value` bytes of the stream were never seen */
    MC_NOTICE_HOLD_TIME,  /* `value` bytes were held for too long */
    MC_NOTICE_HOLD_BYTES, /* a span was cut at `value` bytes */
    MC_NOTICE_TCP_RESIZE, /* a TCP payload was resized in the IP context */
    MC_NOTICE_SEARCH,     /* a regular expression was too costly for the bytes at hand */
} mc_notice;

typedef struct {
    const uint8_t *data; /* NULL: none */
    size_t len;
} mc_slice;

typedef struct {
    const uint8_t *data;
    size_t len;     /* 0 marks the end of the stream, unless a count of 0 was wanted */
    int64_t offset; /* in the stream */
    size_t passed;  /* this many of its first bytes have gone on */
    /* Filled in by the host, and valid until its next call for that stream. */
    mc_slice before, body, after;
} mc_span;

/* A VNF's part of the FCB starts with a `session` pointer for the host, at first NULL. */
#define MC_SESSION_SLOT 8

typedef struct {
    /* Sets `stream`, by which the engine names this reader from then on. */
    uint64_t (*start)(void *binding, mc_flow *flow, void **session, mc_reader *reader,
                      bool from_client, void **stream);
    uint64_t (*resume)(void *stream, mc_span *span);
    /* Returns MC_WANT_NOTHING to carry on, else MC_WANT_FAILED or MC_WANT_CLOSE. */
    uint64_t (*notice)(void *stream, mc_notice what, int64_t value);
    void (*forget)(void *stream);
    /* Once per VNF and session, after its streams are forgotten. */
    void (*close)(void *binding, mc_flow *flow, void **session);
    /* A native VNF's event. `flow` is NULL if it has no sessions. */
    void (*emit)(void *binding, mc_flow *flow, const char *event, const mc_value *values,
                 size_t count);
    /* After `resume`, if that has edited the span. `around` is the bytes that it lies in. */
    void (*edited)(void *stream, const mc_span *span, mc_slice around);
    /* Optional. These enclose a batch, so that the calls in it are cheap. */
    int (*enter)(void);
    void (*leave)(int entered);
} mc_host;

typedef struct {
    int64_t time;
    uint32_t seq, ack, length;
    uint16_t window;
    uint8_t flags, ttl;
} mc_header;

/* During `resume`: the header of the span's packet number `index`; false after the last. */
bool mc_reader_header(const mc_reader *reader, size_t index, mc_header *header);

typedef struct {
    uint8_t client[16], server[16];
    uint16_t client_port, server_port;
    uint8_t version, protocol;
} mc_flow_info;

/* Of a connection. */
void mc_flow_describe(const mc_flow *flow, mc_flow_info *info);

/* ---- Session levels ----
 *
 * Level 0 is the connection. The key of any other is its parts back to back, an address taking 16
 * bytes. Byte MC_KEY_ROOM is the IP version if there is an address, and the last two have a bit for
 * each part that the packet has. */

#define MC_MAX_LEVELS 8
#define MC_KEY_PARTS 16
#define MC_KEY_SIZE 48
#define MC_KEY_ROOM 45
#define MC_ANY_PORTS 255

typedef enum { MC_KEY_FIELD, MC_KEY_SOURCE, MC_KEY_DESTINATION } mc_key_address;

typedef struct {
    mc_key_address address;
    uint8_t prefix[2]; /* the bits that count of an IPv4 and of an IPv6 address */
    mc_field field;
    uint16_t ethertype; /* the field exists only in packets of this type and protocol; 0: any */
    uint8_t protocol;
} mc_key_part;

typedef struct {
    size_t scratchpad_size;
    mc_key_part parts[MC_KEY_PARTS];
    size_t part_count;
} mc_level;

const uint8_t *mc_flow_key(const mc_flow *flow);
/* The bytes of an FCB before its scratchpads. */
size_t mc_flow_header_size(void);

/* ---- Workers ----
 *
 * A packet's worker follows from a sum over its two ends. */

#define MC_MAX_WORKERS 64
#define MC_MAX_IGNORED 200

typedef struct {
    uint32_t workers, own;
    uint8_t prefix[2][2]; /* by end: the bits that count of an IPv4 and of an IPv6 address */
    bool ports[2];        /* by end: its port counts */
    bool echoes;          /* and so does the identifier of a ping */
    bool by_side;         /* end 0 is the inside, rather than the source */
    bool follows_errors;  /* an ICMP error goes where the packet that it quotes went */
    /* An end counts for nothing if the 32-bit words of its address add up to one of these. */
    uint32_t ignored[MC_MAX_IGNORED];
    size_t ignored_count;
} mc_split;

/* ---- The board ----
 *
 * What a worker shows of itself, in memory that another process can read. A VNF has a label, which
 * stays the same across reloads; label 0 is the engine itself. */

#define MC_MAX_LABELS 1024

typedef struct {
    uint64_t calls, drops, edits, events, errors, nanoseconds;
} mc_vnf_counts;

typedef struct {
    uint32_t running; /* the label that is at work */
    uint64_t beats;
    uint64_t counters[64];
    mc_vnf_counts vnfs[MC_MAX_LABELS];
} mc_board;

/* ---- Tags ----
 *
 * A switch that classifies tags each frame. The kind is the VLAN id, counted from the first that
 * the chain has been given, and the rest is in the priority bits. live/tags.h has more. */

#define MC_LAST_TAG 4094
#define MC_TAG_KIND 0x0fff
#define MC_TAG_POOLED 0x2000
#define MC_TAG_EPOCH 0xc000

typedef enum {
    MC_TAG_NONE,
    MC_TAG_UNKNOWN, /* the switch cannot tell its class */
    MC_TAG_ANSWER,
    MC_TAG_COPY, /* the switch cannot tell which box of a pool has its flow, and gives it to each */
    MC_TAG_ORPHAN, /* of a TCP connection whose box is gone */
    MC_TAG_CLASSES,
} mc_tag;

/* What the classifier would say of a packet, and of it with its ends swapped. */
typedef struct {
    uint64_t own, mirrored;
    bool used;
} mc_class;

/* A hello goes to the prefix and the first tag, from 02, two bytes of the time in seconds, the
 * pool's room, the box's number and its state. The answer comes from the fingerprint, to the
 * prefix, the room and the number. */
#define MC_HELLO_TYPE 0x88b5
#define MC_HELLO_PREFIX 0x034d4300

typedef enum { MC_HELLO_ASKING, MC_HELLO_DRAINING, MC_HELLO_READY } mc_hello_state;

/* ---- The engine ---- */

typedef struct {
    uint8_t version, prefix, address[16];
} mc_network_prefix;

typedef enum {
    MC_REASSEMBLE_NOT,
    MC_REASSEMBLE_COPY, /* the fragments go on at once, and VNFs that only read get a copy */
    MC_REASSEMBLE_HELD,
} mc_reassembly;

typedef struct {
    mc_host host;
    mc_board *board; /* borrowed */
    mc_rules rules;
    uint64_t packet_tests;    /* classifier bits that each packet earns for itself */
    uint64_t flow_tests;      /* bits that a flow's client-to-server direction earns for both */
    uint64_t connection_test; /* the bit that, in either direction, calls for a flow; or 0 */
    mc_level levels[MC_MAX_LEVELS];
    size_t level_count;
    uint8_t reassembly[2][256]; /* an mc_reassembly for IPv4 and IPv6, by protocol */
    uint32_t mtu;               /* a datagram that has grown past it leaves in fragments */
    uint8_t mac[6];
    bool wants_events; /* otherwise those of native VNFs are only counted */
    bool wants_edits;
    size_t max_flows;
    size_t stream_buffer; /* per TCP direction, for input and for output each */
    size_t total_buffer;
    size_t http_head;
    uint64_t decoded_size, decoded_ratio;
    bool live;    /* the endpoints react; otherwise the traffic is a recording */
    bool guest;   /* in a tenant: the driver tells each packet's side, and what befell it before */
    bool edits;   /* some VNF is above READ */
    bool offload; /* the driver can segment and finish checksums */
    const mc_network_prefix *inside;
    size_t inside_count;
    mc_split split;
    uint64_t seed[8];        /* secret, for the flow hash */
    const mc_class *classes; /* by the kind of a tag */
    size_t class_count;
    uint64_t fingerprint;    /* of the switch's rules that give those classes */
    uint32_t neighbour_kind; /* the VNFs that overhear a pool's copies of ARP and the like */
} mc_config;

typedef enum { MC_READ, MC_FILTER, MC_WRITE, MC_RESIZE } mc_access;

typedef struct {
    void *binding; /* the host's name for it */
    uint32_t label;
    uint64_t test; /* its classifier bit */
    mc_access access;
    bool from_client, from_server;
    uint32_t offset, scratchpad_size; /* in the FCB; the size is without the session slot */
    size_t hold_limit;
    int64_t hold_timeout;
    bool close_at_limit;
    int64_t timeout;       /* of an idle session */
    const mc_layer *layer; /* that it sits on, within TCP; or NULL */
    bool heads_only;       /* it gets no bodies */
} mc_stream_vnf;

const mc_layer *mc_http_layer(void);

/* These are for the reader of an HTTP message, until it is forgotten. */

/* The head of the request or the response, valid until the engine goes on. False if there is none.
 */
bool mc_http_head(const mc_reader *reader, bool request, mc_slice *head);
/* Replaces the message's own head by one with the same framing. False once the VNF has awaited. */
bool mc_http_set_head(const mc_reader *reader, const uint8_t *text, size_t len);
/* Ends the message for the VNFs, and sends the client this. If that is too late, it closes. */
void mc_http_respond(const mc_reader *reader, const uint8_t *head, size_t head_len,
                     const uint8_t *body, size_t body_len);

/* A message that the code of a context hands to a VNF. Use it only while `outer`'s code runs. */
typedef struct mc_nest mc_nest;
mc_nest *mc_nest_new(const mc_reader *outer, void *binding, mc_access access);
/* `output` is valid until the next call. False if the VNF has closed the connection. */
bool mc_nest_push(mc_nest *n, const mc_reader *outer, const uint8_t *data, size_t len, bool end,
                  mc_slice *output);
void mc_nest_free(mc_nest *n);

/* Of an idle session: on a TCP connection by its phase, and on anything else. */
typedef struct {
    int64_t opening, established, closed, other;
} mc_timeouts;

typedef enum { MC_SKIP_SERVER = 1, MC_SKIP_CLIENT = 2, MC_SKIP_RELATED = 4 } mc_skip;

typedef struct {
    void *binding;
    const mc_vnf_class *vnf_class;
    const uint8_t *options;
    size_t options_len;
    int same_as; /* an earlier stage whose instance this one shares, or -1 */
    uint32_t state_size;
    mc_access access;
    bool has_sessions, translates;
    bool hosted;   /* it calls the host */
    uint8_t skips; /* an mc_skip for each kind of packet that it does not want */
    mc_timeouts timeouts;
} mc_packet_vnf;

typedef enum {
    MC_DROPS_UNKNOWN,
    MC_DROPS_ALL, /* every packet that it gets */
    MC_DROPS_NEW, /* every packet with the `match` bit that has no flow yet */
} mc_drops;

/* A stage's place in the chain. It gets the packets with `all` of some bits and `any` of others. */
typedef struct {
    uint64_t all, any;
    uint64_t match;     /* the bit of its rules */
    uint64_t enclosing; /* bits that a packet keeps even if this stage changes it */
    uint64_t sharing;   /* those of them whose branches share space in the FCB */
    uint64_t rivals; /* a bit for this stage, and for each on a branch that shares with its own */
    uint32_t slot;   /* its own offset in the FCB */
    uint8_t level;
    bool whole;   /* it needs datagrams, not fragments */
    bool splices; /* it can change a TCP stream */
    mc_drops drops;
    uint32_t label; /* of a packet VNF */
    uint32_t kind;  /* not 0: it has no sessions, and overhears what VNFs of this kind share */
} mc_place;

/* The bytes of the FCB that a stage needs for itself. */
#define MC_TCP_SLOT 32
#define MC_UDP_SLOT 16
#define MC_IP_SLOT 8
#define MC_LINK_SLOT 24
#define MC_TENANT_SLOT 16
#define MC_MAX_STAGES 64

/* NULL without memory. Add the stages from the inside to the outside, then run a driver. */
mc_engine *mc_engine_new(const mc_config *config);
bool mc_engine_add_tcp(mc_engine *e, const mc_place *place, const mc_stream_vnf *vnfs,
                       size_t count);
bool mc_engine_add_udp(mc_engine *e, const mc_place *place, const mc_stream_vnf *vnfs,
                       size_t count);
bool mc_engine_add_ip(mc_engine *e, const mc_place *place, const mc_stream_vnf *vnfs, size_t count);
/* Also false if the VNF refuses its options. */
bool mc_engine_add_vnf(mc_engine *e, const mc_place *place, const mc_packet_vnf *vnf);
/* At most one. The engine must not run until a tenancy serves it. */
bool mc_engine_add_tenants(mc_engine *e, const mc_place *place);
/* The flow whose session a call is for. */
mc_flow *mc_call_flow(const mc_call *call);
/* Makes the driver return soon. Safe from a callback or another thread. */
void mc_engine_stop(mc_engine *e);
/* From now on, it takes no new connection that it would edit. */
void mc_engine_drain_connections(mc_engine *e);
/* True if it has no connection and no datagram. */
bool mc_engine_is_spent(const mc_engine *e);
int64_t mc_engine_now(const mc_engine *e);
/* When the engine next has something to do without a frame; INT64_MAX for never. */
int64_t mc_engine_deadline(const mc_engine *e);
/* Closes the sessions that are left, but flushes and sends nothing: a driver's finish does that. */
void mc_engine_free(mc_engine *e);

typedef struct {
    const mc_flow *flow;
    int64_t idle;
    uint64_t tests;  /* the classifier's bits */
    uint64_t stages; /* a bit for each that has a session on it */
    bool established, closed;
} mc_flow_state;

/* Up to `room` of its connections, valid until the engine goes on. */
size_t mc_engine_flows(const mc_engine *e, mc_flow_state *flows, size_t room);

void mc_engine_count_event(mc_engine *e, uint32_t label, bool error);
/* NULL after the last counter. */
const char *mc_counter_name(size_t index);
uint64_t mc_engine_counter(const mc_engine *e, size_t index);

/* ---- Tenants ----
 *
 * tenant/tenancy.h has the terms. Free the engines first, then members, seats and the tenancy. */

#define MC_TENANT_BUFFER 4194304
#define MC_TENANT_MEMORY 8392704
#define MC_TENANT_FRAME 262144
#define MC_TENANT_LOAD_SECONDS 20

typedef struct mc_tenancy mc_tenancy;
typedef struct mc_seat mc_seat;
typedef struct mc_member mc_member;

typedef struct {
    bool lockstep; /* otherwise a wire must host it */
    size_t most_awake;
    /* `text` lies in the member's ring, and can be anything. */
    void (*hear)(uint64_t name, const uint8_t *text, size_t len);
    uint64_t secret[6];
} mc_tenancy_config;

typedef enum { MC_TILES_SENDER, MC_TILES_RECEIVER, MC_TILES_SHARED, MC_TILE_SETS } mc_tile_set;

mc_tenancy *mc_tenancy_new(const mc_tenancy_config *config);
void mc_tenancy_serve(mc_tenancy *t, mc_engine *e);
/* True if a member has started or ended since the last call. */
bool mc_tenancy_take_news(mc_tenancy *t);
void mc_tenancy_drain(mc_tenancy *t);
void mc_tenancy_free(mc_tenancy *t);

typedef enum { MC_TILE_OWN, MC_TILE_SHARED, MC_TILE_DEFAULT } mc_tile_kind;

typedef struct {
    mc_tile_kind kind;
    uint64_t rank; /* below 2**56 and unique; the lowest is nearest its own end, or the inside */
    mc_access access;
    bool fails_open;
    int64_t patience;
    size_t flows;
} mc_seat_terms;

/* Of frames. docs/tenants.md explains each. */
typedef struct {
    uint64_t given, returned, kept, made, refused, missed, lost;
} mc_seat_counts;

/* It takes no traffic until it is opened. */
mc_seat *mc_seat_new(mc_tenancy *t, const mc_seat_terms *terms);
/* Takes one rule, before the seat is opened. False without memory. */
bool mc_seat_set_tile(mc_seat *seat, mc_tile_set set, const mc_rules *rule);
/* Each of these once, in this order. */
void mc_seat_open(mc_seat *seat);
void mc_seat_vacate(mc_seat *seat);
const mc_seat_counts *mc_seat_count(const mc_seat *seat);
/* No member may be left of it. */
void mc_seat_free(mc_seat *seat);

typedef enum {
    MC_MEMBER_STARTING,
    MC_MEMBER_SERVING,
    MC_MEMBER_LEAVING,
    MC_MEMBER_ENDED,
} mc_member_state;

typedef struct {
    mc_member_state state;
    const char *fault; /* why it has ended: "" if its process has, and NULL if it left in order */
    bool was_dismissed;
    size_t flows;
} mc_member_status;

/* Maps a file of MC_TENANT_MEMORY bytes that cannot shrink. Borrows the reading end of a pipe. */
mc_member *mc_member_new(mc_seat *seat, uint64_t name, int memory, int bell, const uint8_t *orders,
                         size_t len);
/* Waits a little for it to start. True once it has, or has ended. Not while a wire steps. */
bool mc_member_await(mc_member *m);
void mc_member_take_seat(mc_member *m);
/* On a wire: has it end its sessions, and then ends it. */
void mc_member_dismiss(mc_member *m);
mc_member_status mc_member_status_of(const mc_member *m);
/* Copies what it says that its engine's counters are. */
void mc_member_reported(const mc_member *m, uint64_t *counters);
/* It must have no flows. */
void mc_member_free(mc_member *m);

/* The same ring, in the tenant's process. `orders` are valid until it begins. */
typedef struct mc_guest mc_guest;
mc_guest *mc_guest_new(int memory, int bell, mc_slice *orders);
void mc_guest_say(mc_guest *g, const uint8_t *text, size_t len);
void mc_guest_begin(mc_guest *g, mc_engine *e, bool lockstep);
/* Returns when the engine is stopped, or the master has let go. */
void mc_guest_run(mc_guest *g);
void mc_guest_free(mc_guest *g);

typedef enum { MC_PATH_LIST, MC_PATH_READ, MC_PATH_RUN, MC_PATH_WRITE } mc_path_use;

typedef struct {
    const char *path;
    mc_path_use use;
} mc_path_grant;

/* 0 without Landlock. */
int mc_landlock_version(void);
/* These two give 0, or an errno. */
int mc_confine_files(const mc_path_grant *grants, size_t count);
int mc_confine_calls(void);

/* ---- Drivers ----
 *
 * A driver borrows its engine. Each `step` returns to Python within a fraction of a second. */

typedef enum { MC_STEP_MORE, MC_STEP_DONE, MC_STEP_FAILED, MC_STEP_HUNGRY } mc_step;

/* NULL on failure. */
const mc_vnf_class *mc_vnf_load(const char *path, const char *symbol, uint32_t *state_size,
                                mc_error *error);

typedef struct mc_replay mc_replay;
/* The descriptors stay the caller's; `out` may be -1. `resizes`: frames may outgrow the input's. */
mc_replay *mc_replay_new(mc_engine *e, int in, int out, bool resizes);
/* Has it read the file from `start` to `end`, and leave the descriptor's position alone. */
void mc_replay_limit(mc_replay *r, int64_t start, int64_t end);
/* `error` is also filled, as a warning, when the result is DONE and the capture was cut short. */
mc_step mc_replay_step(mc_replay *r, mc_error *error);
/* Gives it input ahead of the descriptor's. With -1 for that, a step says when it is HUNGRY, and
 * nothing is the end. False without memory. */
bool mc_replay_feed(mc_replay *r, const uint8_t *data, size_t len);

typedef struct {
    int socket; /* a bound packet socket with PACKET_VNET_HDR */
    uint32_t mtu;
    double speed;
} mc_target;

void mc_replay_send_to(mc_replay *r, const mc_target *target);

/* Counts of frames. */
typedef struct {
    uint64_t snapped, backwards, repeated, unknown;
    uint16_t unknown_link; /* of the first of those */
} mc_oddities;

mc_oddities mc_replay_oddities(const mc_replay *r);
uint64_t mc_replay_position(const mc_replay *r);
void mc_replay_free(mc_replay *r);

/* Joins the outputs of a replay's workers. False or NULL means no memory. */
typedef struct mc_merge mc_merge;
mc_merge *mc_merge_new(size_t workers);
bool mc_merge_wants(const mc_merge *m, size_t worker);
/* Reads once. */
bool mc_merge_read(mc_merge *m, size_t worker, int fd);
/* The records whose place is now certain. They are valid until the next call. */
bool mc_merge_take(mc_merge *m, mc_slice *output);
void mc_merge_free(mc_merge *m);

/* One worker's share of the inside and the outside interface. It can be opened before a fork.
 * On failure these give NULL, and set `error->output` if the outside is at fault. */
typedef struct mc_ports mc_ports;
/* Open the workers' in order, with the same two `groups`. An outside index of 0: a monitor port. */
mc_ports *mc_packet_ports_open(const int *indexes, const mc_split *split, int *groups,
                               mc_error *error);

#define MC_MAX_QUEUES 256

typedef struct {
    int index;
    uint32_t queues, mtu; /* at least one queue for each worker */
    bool unfinished_sums; /* frames can come with the checksum left to a network card */
} mc_xdp_interface;

/* While it lives, the two interfaces give their frames to AF_XDP sockets alone. */
typedef struct mc_xdp mc_xdp;
mc_xdp *mc_xdp_new(const mc_xdp_interface *sides, mc_error *error);
mc_ports *mc_xdp_ports_open(const mc_xdp *xdp, const mc_split *split, mc_error *error);
bool mc_ports_zero_copy(const mc_ports *ports);
void mc_ports_close(mc_ports *ports);
void mc_xdp_free(mc_xdp *x);

#define MC_MAX_GENERATIONS 16
#define MC_JOURNAL_ENTRY 128
#define MC_GRAVE_SECONDS 600

/* The descriptors are borrowed, and -1 where there is none. */
typedef struct {
    mc_split split;
    mc_board *board;
    uint64_t seed[8];
    size_t max_flows, max_graves;
    int64_t busy_poll; /* after a frame, it looks for more for so long before it sleeps */
    int inbox, outboxes[MC_MAX_WORKERS]; /* datagram sockets: its own, and the way to each */
    int wake;                            /* a step ends when this can be read */
    int journal;                         /* an empty file */
    bool inherited;                      /* the ports were a dead worker's */
    bool monitor;                        /* there is one port, and nothing is sent */
    bool sample;                         /* the CPU time of each VNF */
    uint16_t first_tag, last_tag;        /* the VLAN ids that the switch uses for it, or 0 */
    bool stands_in;                      /* for a failed worker, without its chain */
} mc_wire_config;

typedef struct mc_wire mc_wire;
/* Borrows the ports. NULL without memory. */
mc_wire *mc_wire_new(mc_ports *ports, const mc_wire_config *config);
/* New flows go to this engine from now on. A wire has from 1 to MC_MAX_GENERATIONS as it steps. */
void mc_wire_add(mc_wire *w, mc_engine *e);
/* Gives the tenancy its turns from now on. */
void mc_wire_host(mc_wire *w, mc_tenancy *t);
/* Ends an engine's sessions, and sends what that causes. `for_good`: the wire ends too. */
void mc_wire_retire(mc_wire *w, mc_engine *e, bool for_good);
/* The engine that is being called. */
mc_engine *mc_wire_current(const mc_wire *w);
mc_step mc_wire_step(mc_wire *w, mc_error *error);

typedef struct {
    bool answers;
    uint64_t fingerprint;
} mc_news;

/* Of the switch. */
mc_news mc_wire_news(const mc_wire *w);
/* Blocks the connections of these journal entries, and with `announce` resets their ends. */
void mc_wire_bury(mc_wire *w, const uint8_t *entries, size_t count, bool announce);
/* The pcapng blocks since the last call, valid until the next step. */
mc_slice mc_wire_tap(mc_wire *w, bool on);
void mc_wire_lose_tap(mc_wire *w, uint64_t frames);
/* Brings the board's counters up to date. */
void mc_wire_publish(mc_wire *w, uint64_t events_lost);
void mc_wire_free(mc_wire *w);

/* Ethernet frames in and out of memory, on the caller's clock. */
typedef struct mc_memory mc_memory;
mc_memory *mc_memory_new(mc_engine *e);
/* `more`: its sender's next frame is waiting. */
bool mc_memory_push(mc_memory *m, const uint8_t *frame, size_t len, int from, int64_t time,
                    bool more);
void mc_memory_advance(mc_memory *m, int64_t time);
void mc_memory_finish(mc_memory *m);
/* The oldest frame that came out, or NULL. It is valid until the next call on `m`. */
const uint8_t *mc_memory_pull(mc_memory *m, size_t *len, int *from, int64_t *time);
void mc_memory_free(mc_memory *m);

/* One simulated TCP connection through a live engine, with the client on the inside. */
typedef struct {
    /* Each link gets its own share of these, from none to all. */
    double loss, duplication, reordering, corruption;
    double delay;  /* in seconds */
    bool oddities; /* unusual endpoints and paths */
} mc_sim_faults;

typedef struct {
    uint8_t address[16];
    uint16_t port;
    mc_slice sends, expects;
} mc_sim_end;

typedef struct {
    uint64_t seed;
    uint8_t version;
    mc_sim_end ends[2];
    uint64_t repeat; /* each stream is its bytes so many times over */
    mc_sim_faults faults;
    bool edits;  /* otherwise every frame must pass as it is */
    bool closes; /* the chain is meant to reset the connection */
    /* Optional. Gets each frame on the box's inside (0) or outside (1) link. */
    void (*record)(int link, int64_t time, const uint8_t *frame, size_t len);
} mc_sim_case;

typedef struct {
    char failure[200]; /* empty if all was well */
    bool aborted;      /* an endpoint chose to reset */
    bool reset;
    uint64_t frames, most_buffered;
    int64_t duration;
} mc_sim_result;

void mc_simulate(mc_engine *e, const mc_sim_case *given, mc_sim_result *result);

#endif
