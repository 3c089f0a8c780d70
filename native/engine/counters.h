/* What the engine counts. docs/command.md explains each name. */
#ifndef MC_COUNTERS_H
#define MC_COUNTERS_H

#define MC_COUNTERS(X)                                                                             \
    X(frames_in)                                                                                   \
    X(bytes_in)                                                                                    \
    X(frames_out)                                                                                  \
    X(bytes_out)                                                                                   \
    X(flows)                                                                                       \
    X(flows_open)                                                                                  \
    X(flows_dependent)                                                                             \
    X(classifications)                                                                             \
    X(events)                                                                                      \
    X(events_lost)                                                                                 \
    X(vnf_errors)                                                                                  \
    X(tap_lost)                                                                                    \
    X(lookups)                                                                                     \
    X(tcp_connections)                                                                             \
    X(python_calls)                                                                                \
    X(http_messages)                                                                               \
    X(http_errors)                                                                                 \
    X(edits)                                                                                       \
    X(bytes_buffered)                                                                              \
    X(malformed)                                                                                   \
    X(headers_cut)                                                                                 \
    X(unknown_link)                                                                                \
    X(bad_checksums)                                                                               \
    X(gaps)                                                                                        \
    X(flows_refused)                                                                               \
    X(flows_evicted)                                                                               \
    X(flows_closed)                                                                                \
    X(flows_lost)                                                                                  \
    X(retransmissions)                                                                             \
    X(handed_over)                                                                                 \
    X(tags_trusted)                                                                                \
    X(tags_foreign)                                                                                \
    X(pool_copies)                                                                                 \
    X(tenant_failures)                                                                             \
    X(tenant_missed)                                                                               \
    X(kept_by_tenant)                                                                              \
    X(dropped_beyond_grant)                                                                        \
    X(dropped_tenant_full)                                                                         \
    X(dropped_tenant_down)                                                                         \
    X(dropped_by_vnf)                                                                              \
    X(dropped_closed)                                                                              \
    X(dropped_no_flow)                                                                             \
    X(dropped_damaged)                                                                             \
    X(dropped_draining)                                                                            \
    X(dropped_fragments)                                                                           \
    X(dropped_signed)                                                                              \
    X(dropped_stale)                                                                               \
    X(dropped_unacceptable)                                                                        \
    X(dropped_wrong_side)                                                                          \
    X(dropped_queue_full)                                                                          \
    X(dropped_no_memory)                                                                           \
    X(dropped_too_long)                                                                            \
    X(dropped_on_receive)                                                                          \
    X(dropped_on_handover)                                                                         \
    X(dropped_on_send)

typedef struct {
#define FIELD(name) uint64_t name;
    MC_COUNTERS(FIELD)
#undef FIELD
} mc_counters;

void mc_counters_add(mc_counters *to, const mc_counters *more);

#endif
