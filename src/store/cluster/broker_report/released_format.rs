//! The released JSON of the column `brokers.report`, which a broker writes and any version's `status` reads.

use super::BrokerReport;

const REPORT: &str = concat!(
    r#"{"host":"alpha","pid":42,"version":"0.1.0","listen":["127.0.0.1:5684"],"nats":true,"#,
    r#""sessions":3,"subscriptions":4,"publishes_per_second":5.5,"#,
    r#""requests_per_second":6.5,"handshakes_per_second":7.5,"#,
    r#""tenants":[[7,{"sessions":1,"subscriptions":2,"publishes_per_second":0.5}]]}"#,
);

#[test]
fn a_brokers_report_keeps_its_json() {
    let report: BrokerReport = serde_json::from_str(REPORT).unwrap();
    assert_eq!((report.pid, report.load.sessions, report.load.subscriptions), (42, 3, 4));
    assert_eq!(serde_json::to_string(&report).unwrap(), REPORT);
}

#[test]
fn a_report_may_leave_out_any_field() {
    assert_eq!(serde_json::from_str::<BrokerReport>("{}").unwrap(), BrokerReport::default());
}
