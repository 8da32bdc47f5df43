//! Trace files of every format, through `vdmsim`. It reads them or names the fault, printably.

#![no_main]

use std::sync::LazyLock;

use tempfile::NamedTempFile;
use vdm_fuzz::{Edit, edited};
use vdm_protocol::policy::Policy;
use vdm_protocol::trace::{Header, Op, Record, Writer};

const TEXTS: [&str; 9] = [
    "offset,length,op,volume,time\n0,4096,read,a,0.5\n8192,512,write,b,1\n",
    "\u{feff}title\r\n\"Offset\";Length;OP\r\n\r\n0;4096;R\r\n",
    "version,time,op,size,lbn\n1,5,28,4096,8\n1,6,2a,512,9\n",
    "fio version 2 iolog\n/d add\n/d open\n/d read 0 4096\n/d wait 500 0\n/d trim 0 512\n",
    "fio version 3 iolog\n1 /d add\n5 /d write 0 4096\n",
    "8,0 3 1 0.000000000 697 Q RA 0 + 8 [cat]\n8,0 3 2 0.000003000 697 Q WS 2048 + 16 [dd]\n",
    "128166372003061629,host,1,Read,7014609920,24576,41286\n",
    "0,20941264,8192,W,0.551706\n1,3436288,15872,r,0.554041\n",
    "8 1 0 0\n9 4 0 1\n",
];

static SAMPLES: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let volume = "disk".parse().unwrap();
    let header = Header { volume, block_bytes: 4096, fed_buffers: 9, policy: Policy::default() };
    let mut own = Writer::new(Vec::new(), &header).unwrap();
    for op in [Op::Read, Op::Write, Op::Trim, Op::Flush] {
        own.write(&Record {
            op,
            offset_bytes: 512,
            length_bytes: 8192,
            hit_buffers: 1,
            ..Record::default()
        })
        .unwrap();
        own.dropped(3).unwrap();
    }
    TEXTS.iter().map(|&text| text.into()).chain([own.finish().unwrap()]).collect()
});

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<Edit>)| {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, edited(&SAMPLES[usize::from(input.0) % SAMPLES.len()], &input.1))
        .unwrap();
    let arguments = ["vdmsim", file.path().to_str().unwrap(), "--export-csv", "-"];
    let mut messages = Vec::new();
    let status = vdm_sim::run(arguments, &mut std::io::sink(), &mut messages);
    let messages = String::from_utf8(messages).unwrap();
    assert!(status == 0 || !input.1.is_empty() && !messages.is_empty(), "{messages}");
    assert!(!messages.contains(|c: char| c.is_control() && c != '\n'), "{messages:?}");
});
