//! nvme_model.
