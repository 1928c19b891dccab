/* Tests behaviour that libnbd 1.14 lacks or leaves undefined.
 * usage: newer URI, where the server has extended headers, answers one write zeroes request, and
 * closes the connection at the next request. */
#include <unistd.h>

#include "check.h"

static int store_error(void *data, int *error)
{
    *(int *)data = *error;
    return 1;
}

int main(int argc, char **argv)
{
    CHECK(argc == 2);
    FAILS(nbd_zero(NULL, 1, 0, 0), EFAULT);
    nbd_close(NULL);

    struct nbd_handle *h = nbd_create();
    FAILS(nbd_connect_uri(h, NULL), EFAULT);
    FAILS(nbd_connect_uri(h, "nbds+unix://?socket=s&tls-certificates=d"), EPERM);
    FAILS(nbd_connect_socket(h, -1), EBADF);
    FAILS(nbd_connect_tcp(h, "localhost", "65536"), EINVAL);
    CHECK(nbd_connect_uri(h, argv[1]) == 0 && nbd_get_extended_headers_negotiated(h) == 1);
    CHECK(nbd_get_block_size(h, LIBNBD_SIZE_PAYLOAD) == 32 << 20);
    FAILS(nbd_get_block_size(h, -1), EINVAL);
    FAILS(nbd_pread(h, NULL, 1, 0, 0), EFAULT);
    CHECK(nbd_zero(h, UINT64_C(5) << 32, 7, LIBNBD_CMD_FLAG_FAST_ZERO) == 0);

    int wake[2];
    CHECK(pipe(wake) == 0 && nbd_poll2(h, wake[0], 0) == 0);
    CHECK(write(wake[1], "", 1) == 1 && nbd_poll2(h, wake[0], -1) == 1);

    int lost = 0, abandoned = 0;
    CHECK(nbd_aio_flush(h, (nbd_completion_callback){store_error, &lost, NULL}, 0) > 0);
    CHECK(nbd_aio_flush(h, (nbd_completion_callback){store_error, &abandoned, NULL}, 0) > 0);
    FAILS(nbd_shutdown(h, LIBNBD_SHUTDOWN_ABANDON_PENDING), ENOTCONN);
    CHECK(lost == ENOTCONN && abandoned == ENOTCONN && nbd_aio_is_dead(h));
    nbd_close(h);
    return 0;
}
