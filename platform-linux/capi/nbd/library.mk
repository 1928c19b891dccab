nbd.package = blkring-capi-nbd
nbd.name = blkring-nbd
nbd.soversion = 0
nbd.version = 0.1.0
nbd.description = An NBD client with the C interface of libnbd
nbd.symbols = nbd_*
nbd.include = blkring-nbd
