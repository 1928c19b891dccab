/* Tests each statement of nbd_zero's manual page. Runs unchanged on libnbd and on libblkring-nbd.
 * usage: zero SOCKET LOG, where nbdkit serves 8 GiB of memory on SOCKET and logs to LOG. */
#include <sys/socket.h>
#include <unistd.h>

#include "check.h"

#if LIBNBD_HAVE_NBD_ZERO != 1
#error "nbd_zero is not announced"
#endif

#define GIB (UINT64_C(1) << 30)

static const char *socket_path, *log_path;

static struct nbd_handle *connected(void)
{
    struct nbd_handle *h = nbd_create();
    CHECK(nbd_connect_unix(h, socket_path) == 0);
    return h;
}

static bool logged(const char *needle)
{
    static char text[1 << 16];
    FILE *log = fopen(log_path, "r");
    CHECK(log != NULL);
    text[fread(text, 1, sizeof text - 1, log)] = '\0';
    fclose(log);
    return strstr(text, needle) != NULL;
}

static void disable_check(struct nbd_handle *h, uint32_t check)
{
    CHECK(nbd_set_strict_mode(h, LIBNBD_STRICT_MASK & ~check) == 0);
}

static void zeroes_exactly_the_range(void)
{
    struct nbd_handle *h = connected();
    char expected[4096], found[4096];
    CHECK(nbd_can_zero(h) == 1 && nbd_can_fast_zero(h) == 1 && nbd_can_fua(h) == 1);
    CHECK(nbd_is_read_only(h) == 0 && nbd_get_size(h) == (int64_t)(8 * GIB));
    memset(expected, 0x55, sizeof expected);
    CHECK(nbd_pwrite(h, expected, sizeof expected, 5 * GIB, 0) == 0);
    CHECK(nbd_zero(h, 1001, 5 * GIB + 3, 0) == 0);
    memset(expected + 3, 0, 1001);
    CHECK(nbd_pread(h, found, sizeof found, 5 * GIB, 0) == 0);
    CHECK(memcmp(found, expected, sizeof found) == 0);
    finish(h);
}

static void flags_reach_the_server(void)
{
    struct nbd_handle *h = connected();
    CHECK(nbd_zero(h, 1, 0, 0) == 0 && logged("count=0x1 trim=1 fua=0 fast=0"));
    CHECK(nbd_zero(h, 2, 0, LIBNBD_CMD_FLAG_FUA) == 0 && logged("count=0x2 trim=1 fua=1 fast=0"));
    CHECK(nbd_zero(h, 3, 0, LIBNBD_CMD_FLAG_NO_HOLE) == 0 && logged("count=0x3 trim=0 fua=0"));
    CHECK(nbd_zero(h, 4, 0, LIBNBD_CMD_FLAG_FAST_ZERO) == 0 && logged("0x4 trim=1 fua=0 fast=1"));
    finish(h);

    h = NBDKIT("--filter=nozero", "memory", "1M", "zeromode=emulate");
    FAILS(nbd_zero(h, 512, 0, LIBNBD_CMD_FLAG_FAST_ZERO), ENOTSUP);
    CHECK(nbd_zero(h, 512, 0, 0) == 0);
    finish(h);
}

static void four_gib_need_extended_headers(void)
{
    struct nbd_handle *h = nbd_create();
#ifdef LIBNBD_HAVE_NBD_SET_REQUEST_EXTENDED_HEADERS
    CHECK(nbd_set_request_extended_headers(h, false) == 0);
    CHECK(nbd_connect_unix(h, socket_path) == 0 && nbd_get_extended_headers_negotiated(h) == 0);
#else
    CHECK(nbd_connect_unix(h, socket_path) == 0);
#endif
    CHECK(nbd_zero(h, 4 * GIB - 1, 0, 0) == 0 && logged("count=0xffffffff "));
    FAILS(nbd_zero(h, 4 * GIB, 0, 0), ERANGE);
    CHECK(nbd_set_strict_mode(h, 0) == 0);
    FAILS(nbd_zero(h, 4 * GIB, 0, 0), ERANGE);
    finish(h);
}

/* Whether the server rather than the library rejected a zero. Only a request that is sent gets a
 * cookie. */
static bool server_refuses(struct nbd_handle *h, uint64_t count, uint64_t offset, uint32_t flags)
{
    int64_t cookie = nbd_aio_zero(h, count, offset, NBD_NULL_COMPLETION, flags);
    int done = 0;
    while (cookie > 0 && (done = nbd_aio_command_completed(h, cookie)) == 0)
        CHECK(nbd_poll(h, -1) == 1);
    return done == -1;
}

/* Checks that the library rejects a zero with `check` enabled, and that the server does with it
 * disabled. Closes `h`. */
static void strict_check(struct nbd_handle *h, uint32_t check, uint64_t count, uint64_t offset,
                         uint32_t flags, int error)
{
    CHECK(nbd_get_strict_mode(h) == LIBNBD_STRICT_MASK);
    FAILS(nbd_zero(h, count, offset, flags), error);
    CHECK(strncmp(nbd_get_error(), "nbd_zero: ", 10) == 0);
    CHECK(!server_refuses(h, count, offset, flags));
    disable_check(h, check);
    CHECK(server_refuses(h, count, offset, flags));
    finish(h);
}

static void strict_mode(void)
{
    strict_check(connected(), LIBNBD_STRICT_FLAGS, 512, 0, 1 << 15, EINVAL);
    strict_check(connected(), LIBNBD_STRICT_FLAGS, 512, 0, LIBNBD_CMD_FLAG_DF, EINVAL);
    strict_check(connected(), LIBNBD_STRICT_BOUNDS, 2, 8 * GIB - 1, 0, ENOSPC);
    strict_check(connected(), LIBNBD_STRICT_ZERO_SIZE, 0, 0, 0, EINVAL);

    struct nbd_handle *h = NBDKIT("--filter=nozero", "null", "1M");
    CHECK(nbd_can_zero(h) == 0 && nbd_can_fast_zero(h) == 0);
    strict_check(h, LIBNBD_STRICT_COMMANDS, 512, 0, 0, EINVAL);
    h = NBDKIT("-r", "null", "1M");
    CHECK(nbd_is_read_only(h) == 1);
    FAILS(nbd_pwrite(h, "", 1, 0, 0), EPERM);
    strict_check(h, LIBNBD_STRICT_COMMANDS, 512, 0, 0, EINVAL);
    h = NBDKIT("--filter=fua", "null", "1M");
    CHECK(nbd_can_fua(h) == 0);
    strict_check(h, LIBNBD_STRICT_COMMANDS, 512, 0, LIBNBD_CMD_FLAG_FUA, EINVAL);

    h = NBDKIT("--filter=blocksize-policy", "null", "1M", "blocksize-minimum=512",
               "blocksize-preferred=4096", "blocksize-maximum=65536",
               "blocksize-error-policy=error");
    CHECK(nbd_get_block_size(h, LIBNBD_SIZE_MINIMUM) == 512);
    CHECK(nbd_get_block_size(h, LIBNBD_SIZE_PREFERRED) == 4096);
    CHECK(nbd_get_block_size(h, LIBNBD_SIZE_MAXIMUM) == 65536);
    strict_check(h, LIBNBD_STRICT_ALIGN, 512, 1, 0, EINVAL);

    h = connected();
    CHECK(nbd_get_block_size(h, LIBNBD_SIZE_MINIMUM) == 0);
    FAILS(nbd_set_strict_mode(h, 1u << 31), EINVAL);
    disable_check(h, LIBNBD_STRICT_FLAGS);
    FAILS(nbd_zero(h, 512, 0, 1 << 16), EINVAL);
    finish(h);
}

static void states(void)
{
    struct nbd_handle *h = nbd_create();
    CHECK(nbd_aio_is_created(h));
    FAILS(nbd_zero(h, 512, 0, 0), ENOTCONN);
    FAILS(nbd_can_zero(h), ENOTCONN);

    CHECK(nbd_set_opt_mode(h, true) == 0 && nbd_connect_unix(h, socket_path) == 0);
    CHECK(nbd_aio_is_negotiating(h));
    FAILS(nbd_zero(h, 512, 0, 0), EINVAL);
    FAILS(nbd_can_zero(h), EINVAL);
    CHECK(nbd_opt_info(h) == 0 && nbd_can_zero(h) == 1);

    CHECK(nbd_opt_go(h) == 0 && nbd_aio_is_ready(h) && nbd_zero(h, 512, 0, 0) == 0);
    CHECK(nbd_shutdown(h, 0) == 0 && nbd_aio_is_closed(h) && nbd_can_zero(h) == 1);
    FAILS(nbd_zero(h, 512, 0, 0), EINVAL);
    nbd_close(h);

    int pair[2];
    h = nbd_create();
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, pair) == 0);
    CHECK(nbd_aio_connect_socket(h, pair[0]) == 0 && nbd_aio_is_connecting(h));
    FAILS(nbd_zero(h, 512, 0, 0), EINVAL);
    CHECK(write(pair[1], "This is not the greeting of a server.", 37) == 37);
    CHECK(nbd_poll(h, -1) == -1 && nbd_aio_is_dead(h));
    FAILS(nbd_zero(h, 512, 0, 0), EINVAL);
    nbd_close(h);
    close(pair[1]);
}

int main(int argc, char **argv)
{
    CHECK(argc == 3);
    socket_path = argv[1];
    log_path = argv[2];
    zeroes_exactly_the_range();
    flags_reach_the_server();
    four_gib_need_extended_headers();
    strict_mode();
    states();

    struct nbd_handle *h = nbd_create();
    printf("%s\n", nbd_get_package_name(h));
    nbd_close(h);
    return 0;
}
