use serde_json::{Value, json};

use super::*;

const SHAPE: Shape = Shape {
    blocks: 3,
    block_bytes: 1 << 24,
};

fn valid() -> Value {
    json!({
        "field": 4,
        "segments": 2,
        "width": 1024,
        "sums": [{"coefficients": "GwE="}, {"blocks": [0, 2], "coefficients": "5A=="}],
    })
}

fn parse(query: &Value, limits: Limits) -> Result<Query, QueryError> {
    Query::parse(query.to_string().as_bytes(), SHAPE, &limits)
}

#[test]
fn a_valid_query_round_trips() {
    let query = parse(&valid(), Limits::default()).unwrap();
    assert_eq!(
        (query.scans(SHAPE), query.answer_bytes(SHAPE)),
        (2, 1 << 24)
    );
    assert_eq!(serde_json::to_value(query).unwrap(), valid());
}

#[test]
fn malformed_queries_say_what_is_wrong() {
    let too_many = vec![json!({"coefficients": ""}); MAX_SUMS + 1];
    for (pointer, value, reason) in [
        ("", json!(7), "not a query"),
        ("/field", json!(3), "2, 4, 16 or 256"),
        ("/field", json!(256), "expected 6 bytes"),
        ("/segments", json!(0), "segments must be"),
        ("/segments", json!(u64::MAX), "segments must be"),
        ("/segments", json!(-1), "not a query"),
        ("/width", json!(1023), "at least 1024"),
        ("/sums", json!([]), "1 to 65536 sums"),
        ("/sums", json!(too_many), "at most 65536 sums"),
        (
            "/sums/0",
            json!({"coefficients": "GwE=", "x": 1}),
            "unknown field",
        ),
        ("/sums/0/coefficients", json!("GwE"), "base64"),
        ("/sums/0/coefficients", json!("Gw=="), "sum 0: expected 2"),
        ("/sums/1/blocks", json!([]), "sum 1: blocks must be"),
        ("/sums/1/blocks", json!([2, 0]), "ascending"),
        ("/sums/1/blocks", json!([1, 1]), "ascending"),
        ("/sums/1/blocks", json!([0, 3]), "below 3"),
        ("/sums/1/blocks", json!([0, 1u64 << 32]), "not a query"),
    ] {
        let mut query = valid();
        *query.pointer_mut(pointer).unwrap() = value;
        match parse(&query, Limits::default()) {
            Err(QueryError::Invalid(found)) => assert!(found.contains(reason), "{found}"),
            other => panic!("{pointer} gave {other:?}"),
        }
    }
}

#[test]
fn each_limit_holds_to_the_byte() {
    let exact = Limits {
        max_query_bytes: valid().to_string().len() as u64,
        max_scans: 2,
        max_answer_bytes: 1 << 24,
    };
    let passed = |width: u64, lower: fn(&mut Limits)| {
        let (mut query, mut limits) = (valid(), exact);
        query["width"] = json!(width);
        lower(&mut limits);
        match parse(&query, limits) {
            Err(QueryError::OverLimit { what, .. }) => Some(what),
            other => other.map(|_| None).unwrap(),
        }
    };
    assert_eq!(passed(1024, |_| {}), None);
    assert_eq!(
        passed(1024, |l| l.max_query_bytes -= 1),
        Some("bytes of body")
    );
    assert_eq!(passed(1024, |l| l.max_scans -= 1), Some("scans"));
    assert_eq!(
        passed(1024, |l| l.max_answer_bytes -= 1),
        Some("bytes of answer")
    );
    let stripe = Some("bytes of answer for one stripe");
    for (width, expected) in [(4 << 20, None), ((4 << 20) + 1, stripe), (u64::MAX, stripe)] {
        assert_eq!(passed(width, |l| l.max_query_bytes = 1000), expected);
    }
}
