/* Set-up shared by the three examples: a started device, and one block of mapped memory. */
#include <blkio.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { BLOCK_BYTES = 4096 };

/* Exits with a message if ret is an error, and otherwise returns it. */
static int must(int ret)
{
    if (ret < 0) {
        fprintf(stderr, "%s: %s\n", strerror(-ret), blkio_get_error_msg());
        exit(1);
    }
    return ret;
}

static struct blkio *open_device(int argc, char **argv, struct blkio_mem_region *region)
{
    if (argc != 3) {
        fprintf(stderr, "usage: %s DRIVER PATH\n", argv[0]);
        exit(2);
    }
    struct blkio *b;
    must(blkio_create(argv[1], &b));
    must(blkio_set_str(b, "path", argv[2]));
    must(blkio_set_bool(b, "read-only", true));
    must(blkio_connect(b));
    must(blkio_start(b));

    uint64_t alignment;
    must(blkio_get_uint64(b, "mem-region-alignment", &alignment));
    must(blkio_alloc_mem_region(b, region, alignment > BLOCK_BYTES ? alignment : BLOCK_BYTES));
    must(blkio_map_mem_region(b, region));
    return b;
}

/* Prints the block that was read, destroys the instance, and returns the exit status. */
static int finish(struct blkio *b, const struct blkio_completion *done, const void *block)
{
    if (done->ret == 0)
        fwrite(block, 1, BLOCK_BYTES, stdout);
    else
        fprintf(stderr, "cannot read: %s\n", done->error_msg ? done->error_msg : "no reason");
    blkio_destroy(&b);
    return done->ret != 0;
}
