/* A read-only vhost-user export with 20 queues, which is more than blkio_connect() sets up. */
#include "check.h"

int main(int argc, char **argv)
{
    set_up(argc, argv);
    struct blkio *b = connected();
    FAILS(blkio_start(b), EROFS);
    blkio_destroy(&b);

    b = created();
    OK(blkio_set_bool(b, "read-only", true) || blkio_connect(b));
    EQUAL(property(b, "max-queues"), 20);
    OK(blkio_set_int(b, "num-queues", 0));
    FAILS(blkio_start(b), EINVAL);
    OK(blkio_set_int(b, "num-queues", 20) || blkio_start(b));
    char *data = mapped_memory(b, BLOCK);
    for (int index = 0; index < 20; index++) {
        struct blkioq *q = blkio_get_queue(b, index);
        COMPLETES_WITH(blkioq_read(q, 0, data, BLOCK, NULL, 0), 0);
    }
    blkio_destroy(&b);
}
