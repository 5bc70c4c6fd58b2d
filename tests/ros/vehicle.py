"""A simulated car without a camera on real ROS 2 topics, and the node. Prints its fixes as JSON.

usage: vehicle.py FOLDER   (inside a network namespace of its own)
"""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import rclpy
from nav_msgs.msg import Odometry
from player import LOSSY, Player, stamp_ns
from sensor_msgs.msg import Imu, NavSatFix

import vio_gtsam
from vio_gtsam.sensors import GnssFix


def send(player, reading):
    if isinstance(reading, GnssFix):
        fix = NavSatFix(position_covariance_type=NavSatFix.COVARIANCE_TYPE_KNOWN)
        fix.latitude, fix.longitude = reading.latitude_deg, reading.longitude_deg
        fix.altitude, fix.position_covariance = reading.altitude_m, reading.covariance_enu.ravel()
        fix.status.status = 0
        player.send("gps", reading.t_ns, fix)
    else:
        twist = (odometry := Odometry()).twist.twist
        twist.linear.x, twist.angular.z = reading.forward_m_s, reading.yaw_rate_rad_s
        player.send("odom", reading.t_ns, odometry)


def main(folder):
    drive = vio_gtsam.load_recording(vio_gtsam.load_config(folder / "drive.yaml"))
    command = [Path(sys.executable).with_name("vio-gtsam"), "ros", "--gnss", "--wheels"]
    command += ["--set", f"dataset.calibration={folder / 'imu.yaml'}", "--out", folder / "out"]
    command += ["--set", "report.enabled=false"]
    product = subprocess.Popen(command, stdout=sys.stderr, start_new_session=True)
    rclpy.init()
    try:
        player, fixes = Player(drive), []
        player.node.create_subscription(NavSatFix, "/vio_gtsam/fix", fixes.append, LOSSY)
        player.advertise(gyro=Imu, accel=Imu, gps=NavSatFix, odom=Odometry)
        gyro, accel, *aids = player.publishers.values()
        player.wait_for("the node", lambda: gyro.get_subscription_count(), 300)
        player.wait_for("the node", lambda: accel.get_subscription_count())
        player.send_imu(drive.frame_t_ns[0] + 10**8)
        player.wait_for("its start", lambda: all(each.get_subscription_count() for each in aids))
        for reading in sorted([*drive.gnss, *drive.wheels], key=lambda each: each.t_ns):
            send(player, reading)
            player.send_imu(reading.t_ns)
            player.wait_for(None, lambda: False, 0.01)
        player.wait_for("the end", lambda: fixes and stamp_ns(fixes[-1]) > reading.t_ns - 3e8)
        os.killpg(product.pid, signal.SIGINT)
        product.wait(120)
    finally:
        if product.poll() is None:
            os.killpg(product.pid, signal.SIGKILL)
    print(json.dumps([[stamp_ns(fix), fix.latitude, fix.longitude] for fix in fixes]))
    rclpy.shutdown()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
