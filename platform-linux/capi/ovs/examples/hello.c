/* Creates a volume, writes to it, and undoes a second write with a snapshot.
 * usage: hello [TRANSPORT HOST PORT] */
#include <err.h>
#include <openvstorage/volumedriver.h>
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv)
{
    ovs_ctx_attr_t *attr = ovs_ctx_attr_new();
    if (argc == 4 && ovs_ctx_attr_set_transport(attr, argv[1], argv[2], atoi(argv[3])) < 0)
        err(1, "cannot use the transport");
    ovs_ctx_t *ctx = ovs_ctx_new(attr);
    ovs_ctx_attr_destroy(attr);

    if (ovs_create_volume(ctx, "hello", 1 << 30) < 0 || ovs_ctx_init(ctx, "hello", O_RDWR) < 0)
        err(1, "cannot create the volume");
    if (ovs_write(ctx, "hello", 5, 0) < 0 || ovs_snapshot_create(ctx, "hello", "good", 0) < 0)
        err(1, "cannot save the text");
    if (ovs_write(ctx, "oops!", 5, 0) < 0 || ovs_snapshot_rollback(ctx, "hello", "good") < 0)
        err(1, "cannot undo the write");

    char text[6] = "";
    if (ovs_read(ctx, text, 5, 0) < 0)
        err(1, "cannot read");
    puts(text);
    return ovs_ctx_destroy(ctx);
}
