use rand::{SeedableRng, rngs::StdRng};
use serde_json::{Value, json};

use super::{Data, first_servers, plan, setting};
use crate::{
    plan::{Scheme, Setting},
    scheme::Retrieval,
};

#[test]
fn a_saved_retrieval_decodes() {
    let mut rng = StdRng::seed_from_u64(8);
    for scheme in [Scheme::Capacity, Scheme::Ramp, Scheme::All] {
        for (servers, threshold) in [(2, 1), (3, 2), (6, 4)] {
            let setting = Setting {
                lookups: 2,
                ..setting(servers, threshold, 3, 999)
            };
            let plan = plan(scheme, setting);
            let data = Data::random(plan.shape(), &mut rng);
            let (retrieval, queries) = Retrieval::new(&plan, &[2, 0]);
            let saved = serde_json::to_vec(&retrieval).unwrap();
            let restored: Retrieval = serde_json::from_slice(&saved).unwrap();
            assert_eq!((restored.plan(), restored.wanted()), (&plan, &[2, 0][..]));
            assert!(data.verifies(&restored, &first_servers(&plan), &data.answers(&queries)));
        }
    }
}

#[test]
fn a_damaged_retrieval_is_refused() {
    let cases = [
        (2, "/setting/threshold", json!(3), "threshold must be"),
        (2, "/setting/shape/blocks", json!(60), "segments"),
        (2, "/setting/shape/blocks", json!(2), "mixing matrices"),
        (2, "/setting/threshold", json!(1), "mixing matrices"),
        (2, "/scheme", json!("ramp"), "mixing matrices"),
        (2, "/width", json!(0), "width"),
        (2, "/wanted", json!([3]), "lookups"),
        (2, "/wanted", json!([]), "lookups"),
        (2, "/wanted", json!([0, 1]), "lookups"),
        (2, "/unmixings", json!([]), "mixing matrices"),
        (2, "/unmixings/0/inverse", json!("AA=="), "mixing matrices"),
        (1, "/unmixings/0/permutation/0", json!(9), "mixing matrices"),
    ];
    for (threshold, pointer, value, reason) in cases {
        let plan = plan(Scheme::Capacity, setting(3, threshold, 3, 999));
        let mut saved: Value = serde_json::to_value(Retrieval::new(&plan, &[1]).0).unwrap();
        *saved.pointer_mut(pointer).unwrap() = value;
        let error = serde_json::from_value::<Retrieval>(saved).unwrap_err();
        assert!(error.to_string().contains(reason), "{pointer}: {error}");
    }
}
