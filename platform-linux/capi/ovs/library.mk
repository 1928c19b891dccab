ovs.package = blkring-capi-ovs
ovs.name = ovsvolumedriver
ovs.soversion = 1
ovs.version = 1.0.0
ovs.description = Thin volumes with the C interface of libovsvolumedriver
ovs.symbols = ovs_*
