/* Assertions for the C tests. */
#include <errno.h>
#include <libnbd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(condition)                                                                \
    do {                                                                                \
        if (!(condition)) {                                                             \
            const char *last = nbd_get_error();                                         \
            fprintf(stderr, "%s:%d: %s; last error: %s (%d)\n", __FILE__, __LINE__,     \
                    #condition, last ? last : "none", nbd_get_errno());                 \
            exit(1);                                                                    \
        }                                                                               \
    } while (0)

#define FAILS(call, error) CHECK((call) == -1 && nbd_get_errno() == (error))

/* Connects a handle to a new nbdkit subprocess that has these arguments. */
#define NBDKIT(...) run_nbdkit((char *[]){"nbdkit", "-s", "--exit-with-parent", __VA_ARGS__, NULL})

static inline struct nbd_handle *run_nbdkit(char **argv)
{
    struct nbd_handle *h = nbd_create();
    CHECK(h != NULL);
    CHECK(nbd_add_meta_context(h, LIBNBD_CONTEXT_BASE_ALLOCATION) == 0);
    CHECK(nbd_connect_command(h, argv) == 0);
    return h;
}

static inline void finish(struct nbd_handle *h)
{
    CHECK(nbd_shutdown(h, 0) == 0);
    nbd_close(h);
}
