/* Confines the calling process for good: Landlock for files, and seccomp for all the rest. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/audit.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "middleclick.h"

/* From linux/landlock.h, which older systems lack. The calls have these numbers everywhere. */
enum { CREATE_RULESET = 444, ADD_RULE, RESTRICT_SELF };
enum { ASK_VERSION = 1, PATH_BENEATH = 1 };
enum { EXECUTE = 1, WRITE_FILE = 2, READ_FILE = 4, READ_DIR = 8, TRUNCATE = 1 << 14 };

int mc_landlock_version(void) {
    return (int)MC_MAX(syscall(CREATE_RULESET, NULL, 0, ASK_VERSION), 0);
}

static uint64_t known_rights(void) {
    int version = mc_landlock_version();
    return ((uint64_t)1 << (version >= 3 ? 15 : version == 2 ? 14 : 13)) - 1;
}

/* A path that does not exist needs no rule. */
static bool allow(int ruleset, const mc_path_grant *grant) {
    static const uint64_t rights[] = {READ_DIR, READ_FILE | READ_DIR,
                                      READ_FILE | READ_DIR | EXECUTE, UINT64_MAX};
    struct __attribute__((packed)) {
        uint64_t rights;
        int32_t fd;
    } rule = {rights[grant->use] & known_rights(), open(grant->path, O_PATH | O_CLOEXEC)};
    struct stat status;
    if (rule.fd < 0)
        return true;
    if (!fstat(rule.fd, &status) && !S_ISDIR(status.st_mode))
        rule.rights &= EXECUTE | WRITE_FILE | READ_FILE | TRUNCATE;
    bool added = !syscall(ADD_RULE, ruleset, PATH_BENEATH, &rule, 0);
    close(rule.fd);
    return added;
}

int mc_confine_files(const mc_path_grant *grants, size_t count) {
    uint64_t handled = known_rights();
    int ruleset = (int)syscall(CREATE_RULESET, &handled, sizeof handled, 0);
    bool well = ruleset >= 0;
    for (size_t i = 0; well && i < count; i++)
        well = allow(ruleset, &grants[i]);
    well = well && !prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) && !syscall(RESTRICT_SELF, ruleset, 0);
    int error = well ? 0 : errno;
    if (ruleset >= 0)
        close(ruleset);
    return error;
}

#if defined __x86_64__ && !defined __ILP32__
#define ARCHITECTURE AUDIT_ARCH_X86_64
#elif defined __aarch64__ && !defined __AARCH64EB__
#define ARCHITECTURE AUDIT_ARCH_AARCH64
#endif

#ifdef ARCHITECTURE
#define LOAD(field) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define IF_EQUAL(value, skip_else)                                                                 \
    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, (uint32_t)(value), 0, skip_else)
#define PASS BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)
#define FAIL BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM)
#define ALLOW(call) IF_EQUAL(SYS_##call, 1), PASS
/* The kernel reads only the low half of each of these arguments. */
#define ALLOW_IF(call, argument, value)                                                            \
    IF_EQUAL(SYS_##call, 4), LOAD(args[argument]), IF_EQUAL(value, 1), PASS, LOAD(nr)
#define ALLOW_WITHOUT(call, argument, bits)                                                        \
    IF_EQUAL(SYS_##call, 4), LOAD(args[argument]),                                                 \
        BPF_JUMP(BPF_JMP | BPF_JSET | BPF_K, bits, 1, 0), PASS, LOAD(nr)

/* Nothing here makes a socket, a process, a thread or a file, or reaches another process. */
int mc_confine_calls(void) {
    pid_t self = getpid();
    // clang-format off
    struct sock_filter program[] = {
        LOAD(arch), BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, ARCHITECTURE, 1, 0), FAIL, LOAD(nr),
        ALLOW(futex), ALLOW(write), ALLOW(writev), ALLOW(read), ALLOW(pread64), ALLOW(lseek),
        ALLOW(close), ALLOW(fstat), ALLOW(newfstatat), ALLOW(getdents64), ALLOW(getcwd),
        ALLOW(faccessat), ALLOW(readlinkat),
#ifdef __x86_64__
        ALLOW(stat), ALLOW(lstat), ALLOW(access), ALLOW(readlink), ALLOW(time),
#endif
        ALLOW_WITHOUT(openat, 2, O_WRONLY | O_RDWR | O_CREAT | O_TRUNC),
        ALLOW_IF(fcntl, 1, F_GETFD), ALLOW_IF(fcntl, 1, F_SETFD), ALLOW_IF(fcntl, 1, F_GETFL),
        ALLOW(brk), ALLOW(munmap), ALLOW(mremap), ALLOW(mprotect),
        ALLOW_WITHOUT(mmap, 3, MAP_LOCKED | MAP_HUGETLB),
        ALLOW_IF(madvise, 2, MADV_DONTNEED), ALLOW_IF(madvise, 2, MADV_REMOVE),
        ALLOW_IF(madvise, 2, MADV_HUGEPAGE),
        ALLOW(clock_gettime), ALLOW(clock_getres), ALLOW(gettimeofday), ALLOW(clock_nanosleep),
        ALLOW(nanosleep), ALLOW(sched_yield), ALLOW(getrandom), ALLOW(uname),
        ALLOW(getpid), ALLOW(gettid), ALLOW(getuid), ALLOW(geteuid), ALLOW(getgid), ALLOW(getegid),
        ALLOW(rt_sigaction), ALLOW(rt_sigprocmask), ALLOW(rt_sigreturn), ALLOW(sigaltstack),
        ALLOW_IF(kill, 0, self), ALLOW_IF(tgkill, 0, self), ALLOW_IF(sched_getaffinity, 0, 0),
        ALLOW(restart_syscall), ALLOW(exit), ALLOW(exit_group),
        FAIL,
    };
    // clang-format on
    struct sock_fprog filter = {sizeof program / sizeof *program, program};
    return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) ||
                   prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter, 0, 0)
               ? errno
               : 0;
}
#else
int mc_confine_calls(void) { return ENOSYS; }
#endif
