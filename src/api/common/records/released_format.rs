//! The released format of a record, as wildcard and stream subscribers receive it.

use crate::{
    model::record::WireRecord,
    util::released_format::{cbor, hex},
};

#[test]
fn a_record_keeps_its_cbor() {
    let bytes =
        hex("a665746f70696363612f62626374183c677061796c6f61644432312e35666465766963656274316474696d65
         7818323032332d31312d31345432323a31333a32302e3030305a666f6666736574182e");
    let record: WireRecord = ciborium::from_reader(&bytes[..]).unwrap();
    assert_eq!((record.topic.as_str(), record.ct, record.offset), ("a/b", 60, Some(46)));
    assert_eq!(record.device.as_deref(), Some("t1"));
    assert_eq!(cbor(&record), bytes);
}
