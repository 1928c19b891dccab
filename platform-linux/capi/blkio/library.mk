blkio.package = blkring-capi-blkio
blkio.name = blkio
blkio.soversion = 1
blkio.version = 1.5.0
blkio.description = Block device I/O with the C interface of libblkio
blkio.symbols = blkio_* blkioq_*
