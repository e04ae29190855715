//! A copy of a volume to be judged, and how it is kept on disk so that it can be judged again alone.

use std::{
    fs,
    path::{Path, PathBuf},
};

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::{
    damage::Damage,
    history::{Form, History},
    model::Model,
    snapshot::Snapshot,
};
use crate::harness::*;

#[derive(Serialize, Deserialize)]
pub struct Case {
    /// Where it came from, and the name of its directory when it is kept.
    pub name: String,
    pub history: String,
    /// These count once, for the undamaged copy.
    #[serde(skip)]
    pub faults_in_history: Vec<String>,
    pub damage: Option<String>,
    /// Its directory says that the machine went down under our last run.
    pub follows_power_cut: bool,
    /// We are asked to vacuum it, or to rebuild and decode it.
    pub is_maintained: bool,
    pub is_encoded: bool,
    pub model: Model,
    #[serde(skip)]
    pub files: Snapshot,
    #[serde(skip)]
    pub undamaged: Snapshot,
}

impl Case {
    pub fn new(name: String, history: &History, damaged: bool, judge: Release, rng: &mut Rng) -> Self {
        let damage = damaged.then(|| Damage::inflict(history, judge.offset_bytes, rng));
        let (files, damage) = damage.unzip();
        Self {
            name,
            history: history.text(),
            faults_in_history: if damaged { vec![] } else { history.faults.clone() },
            damage,
            follows_power_cut: rng.u8(..3) == 0,
            is_maintained: rng.u8(..4) != 0,
            is_encoded: history.form == Form::Encoded,
            model: history.model.clone(),
            files: files.unwrap_or_else(|| history.files.clone()),
            undamaged: history.files.clone(),
        }
    }

    pub fn judge(&self) -> Release {
        let judges = [Release::V4_09, Release::V4_18, Release::V4_48];
        judges.into_iter().find(|judge| self.name.starts_with(&judge.to_string())).expect("a known judge")
    }

    /// Its files become those of volume 1.
    pub fn keep(&self, parent: &Path) -> PathBuf {
        let dir = parent.join(&self.name);
        let _ = fs::remove_dir_all(&dir);
        fs::create_dir_all(dir.join("undamaged")).unwrap();
        self.files.lay_down(&dir, 1);
        self.undamaged.lay_down(&dir.join("undamaged"), 1);
        fs::write(dir.join("case.json"), serde_json::to_vec(self).unwrap()).unwrap();
        dir
    }

    /// The case that is kept in `dir`, or those in its subdirectories.
    pub fn load_all(dir: &Path) -> Vec<Self> {
        let Ok(json) = fs::read(dir.join("case.json")) else {
            return file_names(dir).iter().flat_map(|name| Self::load_all(&dir.join(name))).collect();
        };
        let (files, undamaged) = (Snapshot::take(dir, 1), Snapshot::take(&dir.join("undamaged"), 1));
        vec![Self { files, undamaged, ..serde_json::from_slice(&json).unwrap() }]
    }
}
