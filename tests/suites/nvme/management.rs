//! Log pages, features and formatting.

use blkring::ErrorKind;
use blkring::nvme::spec::admin::FORMAT_NVM;
use blkring::nvme::{
    Admin, BlockFormat, Feature, FeatureSelect, FormatOptions, Guard, LogPage, Protection,
    ProtectionType, SecureErase,
};
use blkring_tests::nvme_commands as checks;
use blkring_tests::nvme_model::{Config, NamespaceConfig};

use crate::fixture::{CheckedModel, Fixture, kind};
use crate::metadata::config;

fn options(blocks: BlockFormat) -> FormatOptions {
    let mut options = FormatOptions::default();
    options.blocks = Some(blocks);
    options
}

fn protected(guard: Guard) -> BlockFormat {
    let mut format = BlockFormat::new(4096);
    (format.metadata_bytes, format.interleaved) = (16, true);
    format.protection = Some(Protection::new(ProtectionType::Type2, guard));
    format
}

#[test]
fn logs_and_features() {
    let model = CheckedModel::new(Config::default());
    checks::logs_and_features(&Admin::of(&model.open("").unwrap()).unwrap());
}

#[test]
fn a_log_page_is_read_from_an_offset_only_where_the_controller_can() {
    let mut page = LogPage::new(0xc0);
    page.offset_bytes = 400;
    let mut data = vec![0; 300 << 10];
    let fixture = Fixture::new(Config { mdts: 0, ..config(9, 0, false, 0, 0) });
    fixture.controller.log_page(page, &mut data).unwrap();
    let dwords = data.as_chunks().0.iter().map(|dword| u32::from_le_bytes(*dword));
    assert!(dwords.eq((400..400 + (300 << 10)).step_by(4)));
    for len in [0, 6] {
        let result = fixture.controller.log_page(page, &mut data[..len]);
        assert_eq!(kind(result), Some(ErrorKind::Misaligned));
    }

    let old = Fixture::default();
    assert_eq!(kind(old.controller.log_page(page, &mut data[..8])), Some(ErrorKind::Unsupported));
    let saved = old.controller.get_feature(Feature::new(4, 0), FeatureSelect::Saved, &mut []);
    assert!(saved.unwrap_err().message().contains("only the current values"));
}

#[test]
fn a_read_only_device_changes_no_feature_and_no_format() {
    let model = CheckedModel::new(Config::default());
    let admin = Admin::of(&model.open("read-only=on").unwrap()).unwrap();
    let set = admin.set_feature(Feature::new(4, 350), false, &[]);
    assert_eq!(set.unwrap_err().kind(), ErrorKind::ReadOnly);
    assert_eq!(admin.format(FormatOptions::default()).unwrap_err().kind(), ErrorKind::ReadOnly);
    assert_eq!(
        admin.get_feature(Feature::new(4, 0), FeatureSelect::Current, &mut []).unwrap(),
        343
    );
    assert!(model.lock().stats.formats.is_empty());
}

#[test]
fn a_format_excludes_queues_and_outdates_open_devices() {
    let model = CheckedModel::new(config(9, 0, false, 0, 0));
    checks::format_excludes_queues(|| model.open("").unwrap(), protected(Guard::Crc64));
}

#[test]
fn a_namespace_that_cannot_be_opened_can_be_formatted() {
    let model = CheckedModel::new(config(12, 16, false, 1, 1 << 7));
    assert_eq!(model.open("").unwrap_err().kind(), ErrorKind::Unsupported);
    let device = model.open("admin-only=on").unwrap();
    assert_eq!((device.capacity(), device.queue(1).is_err()), (0, true));
    assert_eq!(Admin::of(&device).unwrap().format(options(BlockFormat::new(512))).unwrap(), 1);
    drop(device);
    assert_eq!(checks::format_of(&model.open("").unwrap()), BlockFormat::new(512));
}

#[test]
fn the_default_format_keeps_the_blocks_as_they_are() {
    let fixture =
        Fixture::new(Config { format_attributes: Some(4), ..config(12, 64, true, 8 | 3, 0) });
    let before = fixture.controller.namespace(1).unwrap().block_format();
    let mut options = FormatOptions::default();
    options.secure_erase = Some(SecureErase::Cryptographic);
    fixture.controller.format(1, options).unwrap();
    assert_eq!(fixture.model.lock().stats.formats, [2 << 9 | 1 << 8 | 3 << 5 | 1 << 4 | 2]);
    assert_eq!(fixture.controller.namespace(1).unwrap().block_format(), before);
}

#[test]
fn a_format_that_the_controller_cannot_do_is_refused_by_name() {
    let second = NamespaceConfig { nsid: 2, blocks: 8, ..Default::default() };
    let mut erase = FormatOptions::default();
    erase.secure_erase = Some(SecureErase::Cryptographic);
    let cases = [
        (None, 1, FormatOptions::default(), "no Format NVM"),
        (Some(0), 1, options(BlockFormat::new(2048)), "no LBA format"),
        (Some(0), 1, options(protected(Guard::Crc16)), "no LBA format"),
        (Some(0), 1, erase, "no cryptographic erase"),
        (Some(0), u32::MAX, FormatOptions::default(), "no active namespace"),
        (Some(0), 3, FormatOptions::default(), "no active namespace"),
        (Some(1), 1, FormatOptions::default(), "other namespaces"),
        (Some(1), 2, FormatOptions::default(), "other namespaces"),
        (Some(6), 1, erase, "other namespaces"),
    ];
    for (format_attributes, nsid, options, cause) in cases {
        let mut config = Config { format_attributes, ..config(9, 0, false, 0, 0) };
        config.namespaces.push(second.clone());
        let fixture = Fixture::new(config);
        let error = fixture.controller.format(nsid, options).unwrap_err();
        assert!(error.message().contains(cause), "{error}");
        assert!(fixture.model.lock().stats.formats.is_empty());
    }
    let alone = Fixture::new(Config { format_attributes: Some(1), ..Config::default() });
    alone.controller.format(1, FormatOptions::default()).unwrap();
}

#[test]
fn no_queue_is_made_after_a_format_whose_outcome_is_unknown() {
    let fixture = Fixture::default();
    fixture.model.lock().faults.drop_admin_opcode = Some(FORMAT_NVM);
    let mut options = FormatOptions::default();
    options.timeout = std::time::Duration::from_secs(1);
    assert_eq!(kind(fixture.controller.format(1, options)), Some(ErrorKind::TimedOut));
    let namespace = fixture.controller.namespace(1).unwrap();
    assert_eq!(kind(fixture.controller.queue(&namespace, 1, None)), Some(ErrorKind::Busy));
}
