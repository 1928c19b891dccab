//! virtio_model.
