//! Admin commands.

use blkring_drivers::nvme::spec::registers::{CC, cc};
use blkring_drivers::nvme::spec::{
    Command, HealthLog, IDENTIFY_BYTES, IdentifyController, IdentifyNamespace, Status, admin, cns,
    csi, oacs, zns,
};
use zerocopy::{FromZeros, IntoBytes};

use super::data::{Failure, require};
use super::events::{FEATURE_EVENTS, HEALTH, LOG_CHANGED_NAMESPACES, NAMESPACE_NOTICES};
use super::management::{describe_formats, extended_formats};
use super::{Controller, NamespaceConfig};
use crate::fuzz::MessageKind;

/// The LBA format in use. It is not 0, so that a driver that assumes format 0 fails the tests.
const FORMAT_INDEX: usize = 2;
/// In dword 10 of Get Log Page: Retain Asynchronous Event.
const RETAIN_EVENT: u16 = 1 << 15;
/// The log page Commands Supported and Effects.
const LOG_EFFECTS: u16 = 5;
const FEATURE_HOST_BEHAVIOR: u32 = 0x16;

impl Controller {
    pub(super) fn execute_admin(&mut self, command: &Command) -> Result<u64, Failure> {
        require(command.flags == 0, Status::INVALID_FIELD, "admin commands must use PRPs")?;
        if let Some(result) = self.execute_management(command) {
            return result;
        }
        let (qid, argument) = (command.cdw10.get() as u16, (command.cdw10.get() >> 16) as u16);
        match command.opcode {
            admin::IDENTIFY => {
                let mut data = self.identify(command)?;
                self.faults.mutator.edit(MessageKind::Description, &mut data);
                data.resize(IDENTIFY_BYTES, 0);
                self.send_data(command, &data)?;
            }
            admin::GET_LOG_PAGE if u32::from(qid as u8) == admin::LOG_HEALTH => {
                if qid & RETAIN_EVENT == 0 {
                    self.unmask_events(HEALTH);
                }
                let mut data = self.health().as_bytes().to_vec();
                self.faults.mutator.edit(MessageKind::Report, &mut data);
                data.resize(4 * (usize::from(argument) + 1), 0);
                self.send_data(command, &data)?;
            }
            admin::GET_LOG_PAGE if qid == LOG_EFFECTS && self.config.version >= 0x2_0000 => {
                let mut data = self.effects_log((command.cdw14.get() >> 24) as u8);
                data.resize(4 * (usize::from(argument) + 1), 0);
                self.send_data(command, &data)?;
            }
            admin::SET_FEATURES if command.cdw10 == admin::FEATURE_QUEUE_COUNT => {
                require(
                    self.cqs.len() == 1,
                    Status::INVALID_FIELD,
                    "Number of Queues set after an I/O queue was created",
                )?;
                return Ok(u64::from(self.config.io_queues - 1) * 0x1_0001);
            }
            admin::GET_LOG_PAGE if qid == LOG_CHANGED_NAMESPACES => {
                let mut data = self.take_changed_namespaces();
                self.faults.mutator.edit(MessageKind::Report, &mut data);
                data.resize(4 * (usize::from(argument) + 1), 0);
                self.send_data(command, &data)?;
            }
            admin::SET_FEATURES if command.cdw10 == FEATURE_EVENTS && self.config.events => {
                self.events.enabled = command.cdw11.get();
            }
            admin::SET_FEATURES if command.cdw10 == FEATURE_HOST_BEHAVIOR => {
                let data = self.receive_data(command, 512)?;
                let is_valid = data[..3].iter().all(|&byte| byte <= 1) && data[3..] == [0; 509];
                require(is_valid, Status::INVALID_FIELD, "reserved bits in Host Behavior Support")?;
                self.acre = data[0] == 1;
            }
            admin::CREATE_CQ | admin::CREATE_SQ => self.create_queue(command, qid, argument)?,
            admin::DELETE_SQ => self.delete_sq(qid)?,
            admin::DELETE_CQ => self.delete_cq(qid)?,
            admin::ABORT => return Ok((!self.abort(qid, argument)).into()),
            admin::DOORBELL_BUFFER_CONFIG if self.config.shadow_doorbells => {
                let (values, events) = (command.dptr.0.get(), command.dptr.1.get());
                let aligned = (values | events).is_multiple_of(self.page_bytes() as u64);
                require(aligned, Status::INVALID_FIELD, "misaligned shadow doorbells")?;
                self.shadow = Some((values, events));
            }
            admin::GET_LOG_PAGE | admin::SET_FEATURES => return Err(Status::INVALID_FIELD.into()),
            _ => return Err(Status::INVALID_OPCODE.into()),
        }
        Ok(0)
    }

    fn create_queue(&mut self, command: &Command, qid: u16, size_z: u16) -> Result<(), Failure> {
        let (base, flags) = (command.dptr.0.get(), command.cdw11.get());
        let (entries, cqid_or_vector) = (u32::from(size_z) + 1, (flags >> 16) as u16);
        let granted = (1..=self.config.io_queues).contains(&qid);
        require(granted, Status::INVALID_QUEUE_ID, "queue id was not granted")?;
        let fits = (1..=self.config.mqes).contains(&size_z);
        require(fits, Status::INVALID_QUEUE_SIZE, "queue size is outside MQES")?;
        let aligned = base.is_multiple_of(self.page_bytes() as u64);
        require(aligned, Status::PRP_OFFSET_INVALID, "misaligned queue")?;
        require(
            flags & admin::QUEUE_CONTIGUOUS != 0,
            Status::INVALID_FIELD,
            "queue is not contiguous, which CAP.CQR requires",
        )?;
        if command.opcode == admin::CREATE_SQ {
            let valid = !self.sqs.contains_key(&qid) && self.cqs.contains_key(&cqid_or_vector);
            require(
                valid,
                Status::INVALID_QUEUE_ID,
                "queue exists, or its completion queue does not",
            )?;
            self.add_sq(qid, base, entries, cqid_or_vector);
        } else {
            require(!self.cqs.contains_key(&qid), Status::INVALID_QUEUE_ID, "queue exists")?;
            let vector = (flags & admin::QUEUE_INTERRUPTS != 0).then_some(cqid_or_vector);
            let valid = vector.is_none_or(|vector| vector < self.config.vectors);
            require(valid, Status::INVALID_VECTOR, "no such vector")?;
            self.add_cq(qid, base, entries, vector);
        }
        Ok(())
    }

    fn delete_sq(&mut self, qid: u16) -> Result<(), Failure> {
        let exists = qid != 0 && self.sqs.contains_key(&qid);
        require(exists, Status::INVALID_QUEUE_ID, "no such queue to delete")?;
        // No completion is posted for these, which Base 5.7 allows.
        self.held.retain(|held| held.0 != qid);
        self.sqs.remove(&qid);
        Ok(())
    }

    fn delete_cq(&mut self, qid: u16) -> Result<(), Failure> {
        let unused = self.sqs.values().all(|sq| sq.cqid != qid);
        require(unused, Status::INVALID_QUEUE_DELETION, "completion queue in use")?;
        let existed = self.cqs.remove(&qid).is_some();
        require(existed, Status::INVALID_QUEUE_ID, "no such queue to delete")
    }

    fn abort(&mut self, qid: u16, cid: u16) -> bool {
        if qid == 0 {
            let works = !self.faults.ignores_event_abort;
            let request = self.events.request.take_if(|request| works && *request == cid);
            return request.map(|cid| self.post(0, cid, Status::ABORT_REQUESTED, 0)).is_some();
        }
        self.stats.aborts += 1;
        let found = self.held().iter().position(|&held| held == (qid, cid));
        let Some(index) = found.filter(|_| self.faults.abort_works) else {
            return false;
        };
        self.held.remove(index);
        self.post(qid, cid, Status::ABORT_REQUESTED, 0);
        true
    }

    fn health(&self) -> HealthLog {
        let mut log = HealthLog::new_zeroed();
        log.critical_warning = self.critical_warning;
        log.temperature_kelvin = 310.into();
        log.available_spare_percent = 100;
        log.host_read_commands = self.namespaces.iter().map(|each| each.reads).sum::<u128>().into();
        log
    }

    /// The Commands Supported and Effects log page, listing only the zone commands.
    fn effects_log(&self, command_set: u8) -> Vec<u8> {
        let mut log = vec![0; 4096];
        for (opcode, is_supported) in [(0x79, true), (0x7a, true), (0x7d, self.config.append)] {
            log[1024 + 4 * opcode] = u8::from(is_supported && command_set == csi::ZONED);
        }
        log
    }

    fn identify(&self, command: &Command) -> Result<Vec<u8>, Status> {
        let (nsid, command_set) = (command.nsid.get(), (command.cdw11.get() >> 24) as u8);
        let all_sets = self.register(CC) & cc::CSS_ALL == cc::CSS_ALL;
        let mut visible = self.config.namespaces.iter().filter(|ns| all_sets || ns.zones.is_none());
        let since = |version| self.config.version >= version;
        let cns_mask = if since(0x1_0100) { 0xff } else { 1 };
        Ok(match command.cdw10.get() as u8 & cns_mask {
            cns::CONTROLLER => self.identify_controller().as_bytes().to_vec(),
            cns::NAMESPACE if nsid == 0 || nsid > self.highest_nsid() => {
                return Err(Status::INVALID_NAMESPACE);
            }
            cns::NAMESPACE => visible.find(|ns| ns.nsid == nsid).map_or(vec![], identify_namespace),
            cns::ACTIVE_NAMESPACES => {
                let above = visible.filter(|ns| ns.nsid > nsid);
                above.flat_map(|ns| ns.nsid.to_le_bytes()).collect()
            }
            cns::DESCRIPTORS if since(0x1_0300) => {
                let found = visible.find(|ns| ns.nsid == nsid).ok_or(Status::INVALID_FIELD)?;
                let set = if found.zones.is_some() { csi::ZONED } else { csi::NVM };
                let eui64 = [1, 8, 0, 0, 4, 4, 4, 4, 4, 4, 4, 4];
                [&eui64[..], &[csi::DESCRIPTOR_TYPE, 1, 0, 0, set]].concat()
            }
            cns::COMMAND_SET_CONTROLLER if command_set == csi::ZONED => vec![self.config.zasl],
            cns::COMMAND_SET_CONTROLLER if since(0x2_0000) => {
                [[0, self.config.wzsl, 0, 0], self.config.dmrsl.to_le_bytes()].concat()
            }
            cns::COMMAND_SET_NAMESPACE if command_set == csi::NVM && since(0x2_0000) => {
                visible.find(|ns| ns.nsid == nsid).map_or(vec![], extended_formats)
            }
            cns::COMMAND_SET_NAMESPACE if command_set == csi::ZONED => {
                let found = visible.find(|ns| ns.nsid == nsid).and_then(|ns| ns.zones);
                let zones = found.ok_or(Status::INVALID_FIELD)?;
                let mut data = zns::IdentifyNamespace::new_zeroed();
                data.ozcs = u16::from(zones.reads_cross_zones).into();
                data.mar_z = zones.max_active.wrapping_sub(1).into();
                data.mor_z = zones.max_open.wrapping_sub(1).into();
                data.lbafe[FORMAT_INDEX].zsze = zones.size_blocks.into();
                data.as_bytes().to_vec()
            }
            _ => return Err(Status::INVALID_FIELD),
        })
    }

    fn highest_nsid(&self) -> u32 {
        self.config.namespaces.last().map_or(0, |ns| ns.nsid) + 1
    }

    fn identify_controller(&self) -> IdentifyController {
        let mut data = IdentifyController::new_zeroed();
        data.sn.copy_from_slice(format!("{:20}", "0001").as_bytes());
        data.vid = self.config.identity.0.into();
        data.mn.copy_from_slice(format!("{:40}", self.config.identity.1).as_bytes());
        data.vs[3] = super::quirks::STRIPE_SIZE;
        data.oaes = (NAMESPACE_NOTICES * u32::from(self.config.events)).into();
        data.crdt = self.config.crdt.map(Into::into);
        data.mdts = self.config.mdts;
        data.rtd3e = self.config.rtd3e.into();
        data.ver = self.config.version.into();
        data.oacs = (oacs::DOORBELL_BUFFER * u16::from(self.config.shadow_doorbells)).into();
        data.nn = self.highest_nsid().into();
        data.oncs = self.config.oncs.into();
        data.vwc = 1;
        self.describe_optional_commands(&mut data);
        data.sgls = (2 * u32::from(self.config.sgls)).into();
        data
    }
}

fn identify_namespace(config: &NamespaceConfig) -> Vec<u8> {
    let mut data = IdentifyNamespace::new_zeroed();
    (data.nsze, data.ncap) = (config.blocks.into(), config.blocks.into());
    (data.nlbaf_z, data.flbas) = (FORMAT_INDEX as u8, FORMAT_INDEX as u8);
    (data.nsfeat, data.dlfeat) = (config.nsfeat, config.dlfeat);
    (data.npwg_z, data.npdg_z, data.nows_z) = (7.into(), 15.into(), 31.into());
    data.noiob = config.noiob.into();
    data.nsattr = config.read_only.into();
    describe_formats(config, &mut data);
    data.lbaf[FORMAT_INDEX].lbads = config.lbads;
    data.lbaf[FORMAT_INDEX].ms = config.metadata_bytes.into();
    data.as_bytes().to_vec()
}
