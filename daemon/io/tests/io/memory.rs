use vdm_io::{ByteRange, DeviceError, Memory};

use crate::contract::{exercise, hole_bytes, read, write};
use crate::support::{on_both_engines, open};

#[test]
fn memory_keeps_the_contract_and_its_contents_across_threads() {
    on_both_engines(async |_| {
        let memory = Memory::new(2 << 20);
        let model = exercise(&*memory.open(false)).await;
        let memory = std::thread::spawn(move || memory.clone()).join().unwrap();
        let again = memory.open(true);
        assert!(again.info().volatile);
        assert!(read(&*again, 0, model.len()).await.unwrap() == model);
        assert_eq!(write(&*again, 0, &[0; 512]).await, Err(DeviceError::ReadOnly));
    });
}

#[test]
fn a_huge_device_takes_memory_only_for_what_is_written() {
    on_both_engines(async |reactor| {
        let device = open(&reactor, "mem:256T").await.unwrap();
        let size = 256 << 40;
        write(&*device, size - 4096, &[7; 4096]).await.unwrap();
        assert_eq!(read(&*device, size - 512, 512).await.unwrap(), [7; 512]);
        assert_eq!(hole_bytes(&*device).await, size - 4096);
        device.trim(ByteRange { start: 0, end: size }).await.unwrap();
        assert_eq!(hole_bytes(&*device).await, size);
    });
}
