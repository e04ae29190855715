use super::*;

async fn filled(width: OffsetWidth, needles: u64) -> FaultyDisk {
    let (disk, volume) = create_as(blueprint(Version::V3, width));
    for id in 1..=needles {
        put(&volume, id, b"data").await;
    }
    disk.after_kill()
}

#[tokio::test]
async fn the_rows_decide_when_the_vif_is_missing_garbled_or_wrong() {
    // With 16 and 17 rows, one of the widths gives a length that would also suit the other.
    for needles in [1, 16, 17] {
        for (width, other) in [(OffsetWidth::Four, 5), (OffsetWidth::Five, 4)] {
            for vif in [String::new(), "{\"vers".to_owned(), format!("{{\"bytesOffset\":{other}}}")] {
                let disk = filled(width, needles).await;
                disk.edit(VIF, |stored| *stored = vif.into());
                let volume = open(&disk);
                assert_eq!((volume.status().width, contents(&volume).await.len() as u64), (width, needles));
                assert_eq!(files(&disk).read_info().unwrap().unwrap().offset_width(), Some(width));
            }
        }
    }
}

#[tokio::test]
async fn a_volume_whose_width_cannot_be_told_is_refused_unchanged() {
    let disk = filled(OffsetWidth::Four, 17).await;
    disk.edit(VIF, Vec::clear);
    disk.edit(IDX, |idx| idx.fill(0x5a));
    let before = [DAT, IDX, VIF].map(|path| disk.content(path));
    assert!(matches!(Volume::open(files(&disk), || OffsetWidth::Five), Err(OpenError::UnknownWidth)));
    assert_eq!([DAT, IDX, VIF].map(|path| disk.content(path)), before);
}

#[tokio::test]
async fn a_write_that_four_bytes_cannot_address_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    let folder = Arc::new(Folder::new(disk::Disk::real(), dir.path().into(), None));
    let files = VolumeFiles { folder, ..files(&FaultyDisk::default()) };
    let volume = Arc::new(Volume::create(files.clone(), blueprint(Version::V3, OffsetWidth::Four)).unwrap());
    // The file is sparse up to here.
    volume.snapshot().contents.write().dat_len = (32 << 30) - 96;

    assert_eq!(put(&volume, 1, b"fits").await, Written::Stored);
    assert!(matches!(
        volume.write(needle(2, b"fits not"), Durability::Written).await,
        Err(WriteError::Full(_))
    ));
    assert_eq!(contents(&Volume::open(files, || OffsetWidth::Five).unwrap()).await, model([(1, "fits")]));
}
