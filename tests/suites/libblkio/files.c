/* Behaviour that is specific to the io_uring driver, on a regular file. */
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "check.h"

static void flags_follow_the_descriptor(void)
{
    struct blkio *b;
    char byte = 0;
    OK(blkio_create(driver, &b) || blkio_set_int(b, "fd", open(path, O_RDONLY)));
    OK(blkio_set_bool(b, "direct", true) || blkio_connect(b) || blkio_start(b));
    CHECK(property(b, "read-only") && !property(b, "direct"));
    struct blkioq *q = blkio_get_queue(b, 0);
    COMPLETES_WITH(blkioq_write(q, 0, &byte, 1, NULL, 0), -EBADF);
    COMPLETES_WITH(blkioq_read(q, 1, &byte, 1, NULL, 0), 0);
    blkio_destroy(&b);
}

static void a_failed_connect_keeps_the_descriptor_open(void)
{
    struct blkio *b;
    int directory = open("/", O_RDONLY);
    OK(blkio_create(driver, &b) || blkio_set_int(b, "fd", directory));
    FAILS(blkio_connect(b), EINVAL);
    blkio_destroy(&b);
    OK(close(directory));
}

static void the_fd_property_refers_to_the_opened_path(void)
{
    struct blkio *b = connected();
    struct stat named, opened;
    OK(stat(path, &named) || fstat(property(b, "fd"), &opened));
    EQUAL(opened.st_ino, named.st_ino);
    blkio_destroy(&b);
}

/* Forbids io_uring with seccomp, as the default profile of many containers does. */
static void without_io_uring(void)
{
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_io_uring_setup, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    OK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    OK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, filter}));
    struct blkio *b;
    FAILS(blkio_create(driver, &b), ENOSYS);
    driver = "uri", b = started();
    struct blkioq *q = blkio_get_queue(b, 0);
    COMPLETES_WITH(blkioq_read(q, 0, mapped_memory(b, BLOCK), BLOCK, NULL, 0), 0);
    blkio_destroy(&b);
}

int main(int argc, char **argv)
{
    set_up(argc, argv);
    flags_follow_the_descriptor();
    a_failed_connect_keeps_the_descriptor_open();
    the_fd_property_refers_to_the_opened_path();
    without_io_uring();
}
