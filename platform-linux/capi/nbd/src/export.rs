//! Queries for the negotiated properties of the export and the connection.

#![allow(unsafe_code, reason = "exports C symbols with `no_mangle`")]

use std::ffi::c_int;

use blkring::nbd::{Framing, TransmissionFlags};

use crate::arguments::CStringArg;
use crate::client::Client;
use crate::error::{Failure, Result};

impl Client {
    fn has(&self, flag: TransmissionFlags) -> Result<c_int> {
        Ok(self.handle.export()?.flags.contains(flag).into())
    }
}

calls! {
    fn nbd_is_read_only(client) -> c_int { client.has(TransmissionFlags::READ_ONLY) }
    fn nbd_is_rotational(client) -> c_int { client.has(TransmissionFlags::ROTATIONAL) }
    fn nbd_can_flush(client) -> c_int { client.has(TransmissionFlags::SEND_FLUSH) }
    fn nbd_can_fua(client) -> c_int { client.has(TransmissionFlags::SEND_FUA) }
    fn nbd_can_trim(client) -> c_int { client.has(TransmissionFlags::SEND_TRIM) }
    fn nbd_can_zero(client) -> c_int { client.has(TransmissionFlags::SEND_WRITE_ZEROES) }
    fn nbd_can_fast_zero(client) -> c_int { client.has(TransmissionFlags::SEND_FAST_ZERO) }
    fn nbd_can_df(client) -> c_int { client.has(TransmissionFlags::SEND_DF) }
    fn nbd_can_multi_conn(client) -> c_int { client.has(TransmissionFlags::CAN_MULTI_CONN) }
    fn nbd_can_cache(client) -> c_int { client.has(TransmissionFlags::SEND_CACHE) }

    fn nbd_can_block_status_payload(client) -> c_int {
        client.has(TransmissionFlags::BLOCK_STATUS_PAYLOAD)
    }

    fn nbd_can_meta_context(client, name: CStringArg) -> c_int {
        let (export, name) = (client.handle.export()?, name.utf8()?);
        let index = client.handle.options().contexts.iter().position(|context| context == name);
        Ok(index.is_some_and(|index| export.has_context(index)).into())
    }

    fn nbd_get_size(client) -> i64 { Ok(client.handle.export()?.size_bytes as i64) }

    fn nbd_get_block_size(client, size_type: c_int) -> i64 {
        let export = client.handle.export()?;
        let [minimum, preferred, maximum] =
            export.block_sizes.map_or([0; 3], |it| [it.minimum, it.preferred, it.maximum]);
        // In the order of `LIBNBD_SIZE_*`.
        let sizes = [minimum, preferred, maximum, export.max_payload_bytes()];
        let size =
            sizes.get(size_type as usize).ok_or_else(|| Failure::invalid("unknown size type"))?;
        Ok((*size).into())
    }

    fn nbd_get_tls_negotiated(client) -> c_int { Ok(client.handle.uses_tls()?.into()) }

    fn nbd_get_structured_replies_negotiated(client) -> c_int {
        Ok((client.handle.framing()? != Framing::Simple).into())
    }

    fn nbd_get_extended_headers_negotiated(client) -> c_int {
        Ok((client.handle.framing()? == Framing::Extended).into())
    }
}
