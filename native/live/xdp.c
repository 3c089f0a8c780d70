/* The program is six instructions, and is attached through a link, which the kernel takes down when
 * its last descriptor is closed. A library's loader would leave it in place after a crash, and the
 * interface deaf. */
#define _GNU_SOURCE
#include "live/xdp.h"

#include <errno.h>
#include <linux/bpf.h>
#include <linux/if_link.h>
#include <linux/if_packet.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

static int bpf(int command, union bpf_attr *request) {
    return (int)syscall(SYS_bpf, command, request, sizeof *request);
}

/* The kernel refuses a request unless the rest of the union is zero. */
static union bpf_attr *blank(union bpf_attr *request) {
    return memset(request, 0, sizeof *request);
}

static int make_map(uint32_t queues) {
    union bpf_attr request;
    blank(&request)->map_type = BPF_MAP_TYPE_XSKMAP;
    request.key_size = request.value_size = 4;
    request.max_entries = queues;
    return bpf(BPF_MAP_CREATE, &request);
}

/* return bpf_redirect_map(map, context->rx_queue_index, XDP_DROP); */
static int load_program(int map) {
    const struct bpf_insn code[] = {
        {BPF_LDX | BPF_MEM | BPF_W, 2, 1, offsetof(struct xdp_md, rx_queue_index), 0},
        {BPF_LD | BPF_IMM | BPF_DW, 1, BPF_PSEUDO_MAP_FD, 0, map},
        {0},
        {BPF_ALU64 | BPF_MOV | BPF_K, 3, 0, 0, XDP_DROP},
        {BPF_JMP | BPF_CALL, 0, 0, 0, BPF_FUNC_redirect_map},
        {BPF_JMP | BPF_EXIT, 0, 0, 0, 0},
    };
    union bpf_attr request;
    blank(&request)->prog_type = BPF_PROG_TYPE_XDP;
    request.insns = (uintptr_t)code;
    request.insn_cnt = sizeof code / sizeof *code;
    request.license = (uintptr_t)"";
    strcpy(request.prog_name, "middleclick");
    return bpf(BPF_PROG_LOAD, &request);
}

/* Only in the driver: the generic hook is given whole offloaded segments, which fit no buffer. */
static bool attach(mc_xdp *x, int side, mc_error *error) {
    int program =
        (x->maps[side] = make_map(x->sides[side].queues)) < 0 ? -1 : load_program(x->maps[side]);
    if (program < 0)
        return mc_fail(error, errno, "load an XDP program");
    union bpf_attr request;
    blank(&request)->link_create.prog_fd = (uint32_t)program;
    request.link_create.target_ifindex = (uint32_t)x->sides[side].index;
    request.link_create.attach_type = BPF_XDP;
    request.link_create.flags = XDP_FLAGS_DRV_MODE;
    x->links[side] = bpf(BPF_LINK_CREATE, &request);
    int code = errno;
    close(program);
    if (x->links[side] < 0)
        return mc_fail(error, code, "attach an XDP program");
    struct packet_mreq all = {.mr_ifindex = x->sides[side].index, .mr_type = PACKET_MR_PROMISC};
    return !setsockopt(x->promiscuous, SOL_PACKET, PACKET_ADD_MEMBERSHIP, &all, sizeof all) ||
           mc_fail(error, errno, "make it promiscuous");
}

mc_xdp *mc_xdp_new(const mc_xdp_interface *sides, mc_error *error) {
    mc_xdp *x = malloc(sizeof *x);
    if (!x) {
        mc_fail(error, ENOMEM, "set up XDP");
        return NULL;
    }
    *x = (mc_xdp){
        {sides[0], sides[1]}, {-1, -1}, {-1, -1}, socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0)};
    bool well = x->promiscuous >= 0 || mc_fail(error, errno, "open a packet socket");
    for (int side = 0; well && side < 2; side++) {
        error->output = side == MC_OUTSIDE;
        well = attach(x, side, error);
    }
    if (well)
        return x;
    mc_xdp_free(x);
    return NULL;
}

bool mc_xdp_direct(const mc_xdp *x, int side, uint32_t queue, int socket) {
    union bpf_attr request;
    blank(&request)->map_fd = (uint32_t)x->maps[side];
    request.key = (uintptr_t)&queue;
    request.value = (uintptr_t)&socket;
    return !bpf(BPF_MAP_UPDATE_ELEM, &request);
}

void mc_xdp_free(mc_xdp *x) {
    const int all[] = {x->links[0], x->links[1], x->maps[0], x->maps[1], x->promiscuous};
    for (size_t i = 0; i < sizeof all / sizeof *all; i++)
        if (all[i] >= 0)
            close(all[i]);
    free(x);
}
