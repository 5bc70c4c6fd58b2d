import numpy as np
import pytest

from vio_gtsam._datasets.trajectories import read_trajectory
from vio_gtsam._errors import InputError

T_NS = [1_403_715_523_912_143_107 + 50_000_000 * index for index in range(4)]
# At (1, 2, 3), turned about z by the angle whose cosine is 0.28.
POSE = [[0.28, -0.96, 0, 1], [0.96, 0.28, 0, 2], [0, 0, 1, 3], [0, 0, 0, 1]]
TUM_ROW, CSV_ROW = "{s} 1 2 3 0 0 0.6 0.8", "{ns},1,2,3,0.8,0,0,0.6"


@pytest.fixture
def read(tmp_path):
    def read(header, row, last_row=None):
        rows = zip([row, row, row, last_row or row], T_NS, strict=True)
        lines = [form.format(ns=t, s=f"{t // 10**9}.{t % 10**9:09}") for form, t in rows]
        (tmp_path / "poses.txt").write_text("\n".join([header, *lines, ""]))
        return read_trajectory(tmp_path / "poses.txt")

    return read


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", TUM_ROW),
        ("# ground truth trajectory\n# format: timestamp tx ty tz qx qy qz qw", TUM_ROW),
        ("", TUM_ROW.replace(" ", "\t")),
        ("time,x,y,z,qx,qy,qz,qw", TUM_ROW.replace(" ", ",")),
        ("#timestamp [ns],p_RS_R_x [m],p_RS_R_y,p_RS_R_z,q_RS_w [],q_RS_x,q_RS_y,q_RS_z", CSV_ROW),
        ("", CSV_ROW),
        ("QZ;QW;QX;QY;Time;PZ;PY;PX", "0,6;0,8;0;0;{ns};3;2;1"),
        *(
            (f"# time {names}", TUM_ROW)
            for names in ["tx ty tz x y z w", "x y z x y z w", "x y z q1 q2 q3 qw", "x y z i j k w"]
        ),
        *(
            (f"time,{names}", CSV_ROW)
            for names in [
                "x,y,z,w,x,y,z",
                "x,y,z,rw,rx,ry,rz",
                "x,y,z,qr,qi,qj,qk",
                "x,y,z,q0,qx,qy,qz",
                "x,y,z,w_quat,x_quat,y_quat,z_quat",
                "p_WB_x,p_WB_y,p_WB_z,q_WB_w,q_WB_x,q_WB_y,q_WB_z",
            ]
        ),
    ],
)
def test_poses(read, header, row):
    trajectory = read(header, row)
    assert trajectory.t_ns.tolist() == T_NS and trajectory.v_world_m_s is None
    np.testing.assert_allclose(trajectory.T_world_body, [POSE] * 4, atol=1e-15)


def test_vins_results_have_velocity_and_euroc_states_have_biases(read):
    vins, euroc = read("", CSV_ROW + ",4,5,6,"), read("", CSV_ROW + ",4,5,6,7,8,9,10,11,12")
    np.testing.assert_allclose(vins.T_world_body[0], POSE, atol=1e-15)
    assert vins.v_world_m_s[0].tolist() == [4, 5, 6] and vins.gyro_bias_rad_s is None
    assert euroc.gyro_bias_rad_s[0].tolist() == [7, 8, 9]
    assert euroc.accel_bias_m_s2[0].tolist() == [10, 11, 12]


@pytest.mark.parametrize("lost", ["{ns},,,,,,,", "{ns},nan,2,3,1,0,0,0", "{ns},0,0,0,0,0,0,0"])
def test_a_lost_pose_leaves_a_gap(read, lost, caplog):
    assert read("", CSV_ROW, lost).t_ns.tolist() == T_NS[:3]
    assert "left out" in caplog.text


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("", TUM_ROW.replace(" ", ","), "x y z w .* or as w x y z"),
        ("", "{s} 0 0 0.6 0.8 1 2 3", "line 2.*not of unit length"),
        ("t,x [mm],y [mm],z [mm],qw,qx,qy,qz", CSV_ROW, "in mm"),
        ("time x y z q0 q1 q2 q3", TUM_ROW, "no column qx"),
        ("t,x,y,z,w,a,b,c", CSV_ROW, "no column"),
        ("t,x,y,z,a,b,c,d", CSV_ROW, "no column qx"),
        ("", "{s} 1 2 3", "4 columns where 8"),
    ],
)
def test_ambiguity_is_named(read, header, row, cause):
    with pytest.raises(InputError, match=cause):
        read(header, row)


def test_the_header_decides_the_quaternions_order(read):
    row = TUM_ROW.replace("{s}", "{ns}").replace(" ", ",")
    trajectory = read("timestamp,pos_x,pos_y,pos_z,ori_x,ori_y,ori_z,ori_w", row)
    np.testing.assert_allclose(trajectory.T_world_body[0], POSE, atol=1e-15)
