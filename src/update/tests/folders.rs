use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use super::sent;
use crate::edit::testing::{Dice, Placement, Shape};
use crate::update::{Error, Sketcher};

/// The files of a folder, by their paths.
type Model = BTreeMap<PathBuf, Vec<u8>>;

fn write(folder: &Path, model: &Model) {
    fs::create_dir(folder).unwrap();
    for (path, contents) in model {
        fs::create_dir_all(folder.join(path).parent().unwrap()).unwrap();
        fs::write(folder.join(path), contents).unwrap();
    }
}

fn read(folder: &Path) -> Model {
    let (mut model, mut pending) = (Model::new(), vec![folder.to_path_buf()]);
    while let Some(path) = pending.pop() {
        match path.read_dir() {
            Ok(children) => pending.extend(children.map(|child| child.unwrap().path())),
            Err(_) => {
                model.insert(path.strip_prefix(folder).unwrap().into(), fs::read(&path).unwrap());
            }
        }
    }
    model
}

/// Few names at each depth, so that files and folders often take each other's place.
fn put(dice: &mut Dice, model: &mut Model, contents: Vec<u8>) {
    let path: PathBuf = (0..=dice.below(3)).map(|_| dice.below(6).to_string()).collect();
    model.retain(|other, _| !other.starts_with(&path) && !path.starts_with(other));
    model.insert(path, contents);
}

fn contents(dice: &mut Dice) -> Vec<u8> {
    let (shape, len) = (Shape::ALL[dice.below(6)], [0, 40, 900, 9000][dice.below(4)]);
    dice.string(shape, len)
}

fn change(dice: &mut Dice, model: &mut Model) {
    let Some(path) = model.keys().nth(dice.below(model.len() + 1)).cloned() else {
        let contents = contents(dice);
        return put(dice, model, contents);
    };
    let (same, other) = (model[&path].clone(), contents(dice));
    let edited = dice.edited(&same, 3, Placement::Scattered);
    let action = dice.below(7);
    if action < 3 {
        model.remove(&path);
    }
    match action {
        0 => {}
        1 | 3 => put(dice, model, same),
        2 => put(dice, model, edited),
        4 => put(dice, model, other),
        _ => drop(model.insert(path, edited)),
    }
}

fn sketcher(dice: &mut Dice) -> Sketcher {
    Sketcher { seed: dice.bytes().into(), skip: None }
}

#[test]
fn a_sketch_for_a_random_history_updates_each_version_of_it() {
    let mut dice = Dice::new(1);
    for history in 0..25 {
        let (scratch, mut model) = (tempfile::tempdir().unwrap(), Model::new());
        for _ in 0..2 * history {
            let contents = contents(&mut dice);
            put(&mut dice, &mut model, contents);
        }
        let [copies @ .., new] = [0, 1, 2, 3].map(|version| {
            (0..dice.below(6)).for_each(|_| change(&mut dice, &mut model));
            let folder = scratch.path().join(version.to_string());
            write(&folder, &model);
            folder
        });
        let (sketch, _) = sent(&sketcher(&mut dice).covering(&new, &copies).unwrap());
        for copy in &copies {
            assert!(!sketch.patch_folder(copy).unwrap().lacks_times);
            assert!(read(copy) == model, "history {history}");
            let again = sketch.patch_folder(copy).unwrap();
            assert!([again.created, again.updated, again.deleted].concat().is_empty());
        }
    }
}

#[test]
fn k_edits_in_k_files_are_covered_and_one_more_is_large() {
    let mut dice = Dice::new(2);
    let file = |number: usize| PathBuf::from(format!("{}/file-{number}", number % 9));
    let model = Model::from_iter((0..300).map(|at| (file(at), dice.string(Shape::Random, 400))));
    let scratch = tempfile::tempdir().unwrap();
    let [new, copy] = ["new", "copy"].map(|name| scratch.path().join(name));
    write(&new, &model);
    write(&copy, &model);
    for k in [0, 1, 20, 32, 33, 140] {
        let (sketch, _) = sent(&sketcher(&mut dice).within(&new, k as u32).unwrap());
        for at in (0..=k).map(|edit| file(2 * edit)) {
            let mut contents = model[&at].clone();
            contents.remove(dice.below(400));
            fs::write(copy.join(at), contents).unwrap();
        }
        let before = read(&copy);
        assert!(matches!(sketch.patch_folder(&copy), Err(Error::Large { .. })), "k = {k}");
        assert!(read(&copy) == before);
        fs::write(copy.join(file(0)), &model[&file(0)]).unwrap();
        assert_eq!(sketch.patch_folder(&copy).unwrap().distance, Some(k as u32));
        assert!(read(&copy) == model);
    }
}
